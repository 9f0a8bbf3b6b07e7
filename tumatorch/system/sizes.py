"""Which keys to lower when a job does not fit in memory."""

from tumatorch.system.scenario import Scenario

# The usual values of the sizes that a scenario does not hold.
_OTHERS = {"samples": 500, "fine_samples": 8000, "max_multiplicity": 5, "trials": 100}
_MOST_NAMED, _USUAL_REACH = 3, 40


def keys_to_lower(scenario: Scenario, **others: int | None) -> str:
    """The sizes that most exceed their usual values, or the nearest if none does.

    Args:
        others: ``trials``, and sizes among the decoder's keys.
    """
    # Each beside that of the published setting, which fits any machine, or of `nr_slot`.
    sizes = [
        ("scenario.messages", scenario.messages, 256),
        ("scenario.blocklength", scenario.blocklength, 1024),
        ("scenario.antennas", scenario.antennas, 4),
        (_source("sites", scenario), scenario.site_count, 40),
        (_source("zones", scenario), scenario.zone_count, 9),
        ("scenario.users", max(scenario.users_by_zone), 20),
        ("scenario.subcarriers", scenario.subcarriers, 72),
    ]
    reach = others.pop("reach", scenario.site_count)
    for key, size in others.items():
        sizes.append((key if key == "trials" else f"decoder.{key}", size, _OTHERS[key]))
    excess = {f"{key} ({size})": size / usual for key, size, usual in sizes if size}
    ranked = sorted(excess, key=lambda named: -excess[named])
    blamed = [named for named in ranked if excess[named] > 1] or ranked
    named = ", ".join(blamed[:_MOST_NAMED])
    if reach is None and scenario.site_count > _USUAL_REACH:
        return f"{named}; or keep each zone to its strongest sites by decoder.reach={_USUAL_REACH}"
    return named if reach in (None, scenario.site_count) else f"{named}, decoder.reach ({reach})"


def _source(key: str, scenario: Scenario) -> str:
    """Zones and sites that are not listed follow from the grid of zones."""
    from_grid = getattr(scenario, key) is None
    return f"the {key} of scenario.rows and scenario.cols" if from_grid else f"scenario.{key}"
