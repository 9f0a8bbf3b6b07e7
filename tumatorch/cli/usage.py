"""The text of ``--help``."""

from tumatorch.decoders.config import PRESETS as DECODERS
from tumatorch.system.scenario_keys import PRESETS as SCENARIOS

COMMANDS = {
    "evaluate": (
        "Simulate and decode blocks, and report the error as a total variation (TV).",
        "tumatorch evaluate",
        "tumatorch evaluate decoder=joint scenario.snr_db=-20 trials=200",
        "tumatorch evaluate relative_error=0.03",
        "tumatorch evaluate target_tv=0.05",
        "tumatorch evaluate -m decoder=centralized,distributed scenario.snr_db=-30,-20 out=sweep",
        "tumatorch evaluate -m hydra/sweeper=optuna decoder.iterations='range(2,20)' out=tuned",
    ),
    "simulate": (
        "Write simulated blocks to capture.npz.",
        "tumatorch simulate trials=10 scenario=as_written out=blocks",
    ),
    "decode": (
        "Decode a capture (.npz, .mat, .h5, .pt and others) to estimate.npz.",
        "tumatorch decode input=blocks/capture.npz out=decoded",
        "tumatorch decode input=measured.mat scenario.sites=sites.csv format=mat",
    ),
    "plot": ("Draw a run, a sweep or a training, as PNG and PDF.", "tumatorch plot input=sweep"),
    "reproduce": (
        "Run one of the paper's figures, beside its published values.",
        "tumatorch reproduce figure=4",
        "tumatorch reproduce figure=4 trials=1000 hydra/launcher=joblib",
    ),
    "train": (
        "Train a prior and layers, on simulated blocks or on a capture.",
        "tumatorch train scenario=hotspots scenario.snr_db=-35 out=trained",
        "tumatorch train input=blocks/capture.npz",
        "tumatorch evaluate scenario=hotspots scenario.snr_db=-35 checkpoint=trained/best.ckpt",
    ),
    "predict": (
        "Predict the error quickly by state evolution, without simulating a codebook.",
        "tumatorch predict scenario.messages=65536",
    ),
    "fit": (
        "Fit a path loss, offsets and shadowing to a survey, and write scenario.yaml.",
        "tumatorch fit scenario.gain_map=survey.csv scenario.sites=sites.csv out=law",
    ),
    "convert": (
        "Show how a capture, a layout or a map is read, and write it in tumatorch's own format.",
        "tumatorch convert input=measured.mat scenario.sites=sites.kml out=converted",
        "tumatorch convert scenario.gain_map=map.tif out=converted",
    ),
    "copy": ("Copy the studies, examples and notebooks to a folder.", "tumatorch copy out=tuma"),
}

_KEYS = f"""\
Common keys:
  scenario=   {", ".join(SCENARIOS)}, or your own FILE.yaml
  scenario.   blocklength, messages, snr_db, users, active_messages, rows, cols, antennas, sites
  decoder=    {", ".join(DECODERS)}
  decoder.    iterations, samples, max_multiplicity, onsager, counts, reach
  experiment= a study in conf/experiment/ of the working folder
  top level   trials, seed, device, precision, out, input, checkpoint

Options:
  -m           sweep the keys that have several values, one job each
  --cfg job    print every key with its value, and stop
  --traceback  show where an error arose
  --version    print the version"""


def text(command: str | None) -> str:
    if command is None:
        about = "Commands:\n" + "\n".join(
            f"  {name:<11}{entry[0]}" for name, entry in COMMANDS.items()
        )
        examples = [entry[1] for entry in COMMANDS.values()]
    else:
        about, *examples = COMMANDS[command]
    usage = f"Usage: tumatorch {command or 'COMMAND'} [key=value ...] [-m]"
    return "\n\n".join([usage, about, "\n  ".join(["Examples:", *examples]), _KEYS])
