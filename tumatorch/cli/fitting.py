"""``tumatorch fit``: from a survey to a scenario's file with a path loss and shadowing."""

from pathlib import Path

import yaml

from tumatorch.cli.settings import Job
from tumatorch.errors import ConfigError, DataError
from tumatorch.io.files import replacing
from tumatorch.io.joining import join
from tumatorch.io.map_files import as_gain_map
from tumatorch.io.references import names_file
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_checks import MAP_KEYS
from tumatorch.system.survey import fit_law

_GRID_KEYS = {"zones", "rows", "cols", "zone_shape", "zone_size"}


def fit(job: Job) -> None:
    values, defaults = job.scenario_values(None), Scenario().to_dict()
    if values["gain_map"] is None or job.config["input"] is not None:
        raise ConfigError("fit reads a survey from scenario.gain_map=FILE, and takes no input.")
    survey = as_gain_map(values["gain_map"])
    if values["sites"] is None and survey.sites is None:
        raise ConfigError("fit needs the access points' places. Add scenario.sites=FILE.")
    (west, south), (east, north) = survey.positions.min(0) - 1, survey.positions.max(0) + 1
    corners = ((west, south), (east, south), (east, north), (west, north))
    surveyed = [[[round(x), round(y)] for x, y in corners]]
    # The user's zones may lie where the survey never went, so they take no part in the fit.
    sites = job.tables.get("sites", values["sites"])
    layout = {"gain_map": survey, "sites": sites, "zones": surveyed, "margin": 0}
    scenario = Scenario.from_dict({key: values[key] for key in MAP_KEYS} | layout)
    law = fit_law(scenario).keys

    kept = {k: v for k, v in values.items() if v != defaults[k] and k not in MAP_KEYS}
    if not _GRID_KEYS & kept.keys():
        kept["zones"] = surveyed
    for key in ("sites", "codebook"):
        if names_file(kept.get(key)):
            kept[key] = str(Path(kept[key]).expanduser().resolve())
    # A file keeps the sites' names, but serves only if it gives the same metres without the map.
    if sites != scenario.sites or any(job.config["columns"]["sites"].values()):
        kept["sites"] = scenario.to_dict()["sites"]
    if "zones" in job.tables:
        zones = join(sites, job.tables["zones"], scenario.gain_map)[1]
        kept["zones"] = [[list(corner) for corner in zone] for zone in zones]
    text = yaml.safe_dump(kept | law, sort_keys=False, default_flow_style=None)
    path = job.folder / "scenario.yaml"
    if path.exists() and path.read_text(encoding="utf-8") != text:
        raise DataError(f"{job.folder} already holds another {path.name}. Set out= to a new one.")
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")

    print("Path loss: exponent {path_loss_exponent}, cutoff {cutoff_distance} m".format_map(law))
    print("Shadowing: {shadowing_db} dB, correlated over {shadowing_distance} m".format_map(law))
    names = getattr(sites, "names", None) or range(scenario.site_count)
    for name, offset in zip(names, law["site_offsets_db"], strict=True):
        print(f"{offset:+9.2f} dB at access point {name}")
    print(f"Wrote {path}. Use it as scenario={path}")
