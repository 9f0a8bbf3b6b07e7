site_name: tumatorch
site_description: Type-based unsourced multiple access over cell-free massive MIMO, in PyTorch
site_dir: build/site
use_directory_urls: false  # So that the built pages also open as plain files.
watch: [examples, notebooks, tumatorch]

nav:
  - Start: index.md
  - Which decoder?: choosing.md
  - How to:
      - Sweep on a cluster: how-to/cluster.md
      - Decode my capture: how-to/capture.md
      - Use my city: how-to/city.md
      - Use a survey: how-to/survey.md
      - Use Sionna's channel: how-to/sionna.md
      - Write my prior: how-to/prior.md
      - Write my layer: how-to/layer.md
      - Add a front end and a check: how-to/check.md
      - Run on a GPU: gpus.md
      - Train a decoder: training.md
      - Replace other parts: extending.md
      - Notebooks: []  # Filled from notebooks/ by scripts/manual/sources.py.
  - Applications:
      - Long messages: payloads.md
      - Locate targets: localisation.md
      - Federated learning: federated.md
  - Ideas:
      - The model: model.md
      - Approximate message passing: amp.md
      - Layers for short blocks: layers.md
      - OFDM slots: ofdm.md
      - Converters: converters.md
      - Faulty receivers: receivers.md
      - Why decide jointly: joint.md
      - The neural decoder: neural.md
  - Reference:
      - Commands and keys: commands.md
      - Decoders: decoders.md
      - Channels and traffic: channels.md
      - File formats: files.md
      - The public API: api.md
      - tumatorch: reference/tumatorch.md
      - tumatorch.nn: reference/nn.md
      - Architecture: architecture.md
      - Limits: limits.md
  - Results:
      - Measurements: results.md
      - Differences from the paper: paper.md

# These only send old links on to the pages that took them in.
not_in_nav: |
  /learning.md
  /recipes.md
  /studies.md

validation:
  links:
    anchors: warn
    unrecognized_links: warn

theme:
  name: material
  font: false  # The site asks nothing of the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.snippets: {base_path: !relative $config_dir, check_paths: true}
  - pymdownx.superfences

hooks:
  - scripts/manual/equations.py
  - scripts/manual/sources.py

plugins:
  - search:
      separator: '[\s\-.=,:()\[\]/]+'  # So that snr_db finds scenario.snr_db=-20.
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/manual/docstrings.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
            summary: {classes: true, functions: true}
