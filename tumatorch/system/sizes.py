"""Which keys to lower when a job does not fit in memory."""

from tumatorch.system.scenario import Scenario

# The published setting, which fits any machine, and the slot of `scenario=nr_slot`.
_USUAL = {
    "scenario.messages": 256,
    "scenario.blocklength": 1024,
    "scenario.antennas": 4,
    "scenario.sites": 40,
    "scenario.zones": 9,
    "scenario.users": 20,
    "scenario.subcarriers": 72,
    "decoder.samples": 500,
    "decoder.fine_samples": 8000,
    "decoder.max_multiplicity": 5,
    "trials": 100,
}
_MOST_NAMED = 3


def keys_to_lower(scenario: Scenario, **others: int | None) -> str:
    """The sizes that most exceed their usual values, or the nearest if none does.

    Args:
        others: ``trials``, and sizes among the decoder's keys.
    """
    sizes = {
        "scenario.messages": scenario.messages,
        "scenario.blocklength": scenario.blocklength,
        "scenario.antennas": scenario.antennas,
        "scenario.sites": scenario.site_count,
        "scenario.zones": scenario.zone_count,
        "scenario.users": max(scenario.users_by_zone),
        "scenario.subcarriers": scenario.subcarriers,
    } | {key if key in _USUAL else f"decoder.{key}": size for key, size in others.items()}
    excess = {key: size / _USUAL[key] for key, size in sizes.items() if size}
    ranked = sorted(excess, key=lambda key: -excess[key])
    blamed = [key for key in ranked if excess[key] > 1] or ranked
    named = (f"{_source(key, scenario)} ({sizes[key]})" for key in blamed[:_MOST_NAMED])
    return ", ".join(named)


def _source(key: str, scenario: Scenario) -> str:
    """Zones and sites that are not listed follow from the grid of zones."""
    noun = key.removeprefix("scenario.")
    from_grid = noun in ("zones", "sites") and getattr(scenario, noun) is None
    return f"the {noun} of scenario.rows and scenario.cols" if from_grid else key
