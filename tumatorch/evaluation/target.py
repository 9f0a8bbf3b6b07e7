"""Finds the SNR at which a decoder reaches a target TV."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tumatorch._checks import require_number
from tumatorch.errors import ConfigError

# How far from its start the search looks, in turn. Each gap halves down to 1 dB.
_OFFSETS_DB = (4, 8, 16, 24, 32, 48, 64)
# A scenario's SNR lies within plus or minus this.
_LIMIT_DB = 100
_KEPT = ("trials", "error_trials", "tv_mean", "tv_stderr", "tv_low", "tv_high")


@dataclass(frozen=True)
class Target:
    """The SNR at which the mean TV falls to a target. Printing it gives that in words.

    Attributes:
        tv: The target.
        snr_db: ``None`` if the TV stayed on one side of the target at every SNR tried.
        low: Where the lower end of the TV's 95 % interval falls to the target, if it does.
        high: Where the upper end does. With ``low``, a 95 % interval of the SNR.
        points: Each ``snr_db`` that was tried, in rising order, with its TV as in a summary.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=-15)
        >>> decoder = tt.build_decoder(scenario, iterations=5, samples=50)
        >>> target = tt.evaluate(decoder, trials=4, target_tv=0.3).target
        >>> target.points[0]["snr_db"] <= target.snr_db <= target.points[-1]["snr_db"]
        True
    """

    tv: float
    snr_db: float | None
    low: float | None
    high: float | None
    points: list[dict[str, Any]] = field(repr=False)

    def __str__(self) -> str:
        first, last = self.points[0], self.points[-1]
        tried = f"from {first['snr_db']:g} to {last['snr_db']:g} dB"
        if self.snr_db is None and first["tv_mean"] <= self.tv:
            return f"TV {self.tv:g} is reached at every SNR tried, {tried}. Lower target_tv."
        if self.snr_db is None:
            best = min(self.points, key=lambda point: point["tv_mean"])
            return (
                f"TV {self.tv:g} is never reached {tried}: the least was {best['tv_mean']:.3g}, at "
                f"{best['snr_db']:g} dB. If that is an error floor, raise target_tv or "
                "scenario.blocklength; if the TV was still falling, raise scenario.snr_db."
            )
        low, high = ("open" if end is None else f"{end:.2f}" for end in (self.low, self.high))
        advice = "; more trials may close it" if None in (self.low, self.high) else ""
        return (
            f"TV {self.tv:g} is reached at {self.snr_db:.2f} dB "
            f"(95% confidence interval {low} to {high}{advice})"
        )


def require_target(tv: float) -> None:
    require_number("target_tv", tv, 0, 1)
    if tv in (0, 1):
        raise ConfigError(f"target_tv is {tv}. Set it above 0 and below 1, such as 0.05.")


def find_target(
    tv: float, start: float, first: Mapping[str, Any], run: Callable[[float], Mapping[str, Any]]
) -> Target:
    """Step away from ``start`` until the TV crosses ``tv``, bisect to 1 dB, and interpolate.

    The two ends of the TV's interval are followed likewise, mostly through the same SNRs.

    Args:
        tv: The target.
        start: The first SNR in dB. All others are whole decibels from it.
        first: The summary at ``start``.
        run: Gives the summary at another SNR, and is called once for each.
    """
    summaries = {0: first}

    def snr_db(offset: float) -> float:
        return round(float(start + offset), 9)

    def crossing(curve: str) -> float | None:
        def excess(offset: int) -> float:
            if offset not in summaries:
                summaries[offset] = run(snr_db(offset))
            return float(summaries[offset][curve] - tv)

        if first[curve] is None:  # One trial has no interval.
            return None
        near, above = 0, excess(0) > 0
        for far in (offset if above else -offset for offset in _OFFSETS_DB):
            if abs(snr_db(far)) > _LIMIT_DB:
                break
            if (excess(far) > 0) != above:
                while abs(far - near) > 1:
                    middle = (near + far) // 2
                    near, far = (middle, far) if (excess(middle) > 0) == above else (near, middle)
                return snr_db(near + (far - near) * excess(near) / (excess(near) - excess(far)))
            near = far
        return None

    found = crossing("tv_mean")
    low, high = (None, None) if found is None else (crossing("tv_low"), crossing("tv_high"))
    points = [
        {"snr_db": snr_db(offset)} | {key: summary[key] for key in _KEPT}
        for offset, summary in sorted(summaries.items())
    ]
    return Target(tv, found, low, high, points)
