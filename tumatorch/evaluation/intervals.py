"""The mean of many trials, with a 95 % interval that also holds when errors are rare."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, stdtrit

from tumatorch.runs.trial_table import Row

Runs = Sequence[float] | None
_TAIL = 0.025
# With fewer runs, Student's factor would exceed 3.
_ENOUGH_RUNS = 5
# Errors in half of the trials are taken to show how large one can be, within these limits.
_ENOUGH_ERRORS = (15, 30)
# From this many trials on, the differences are taken to show their own spread.
_ENOUGH_PAIRS = 20
# Two TVs closer than this differ by rounding alone.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Mean:
    """A mean of TVs, or of differences of TVs. One sample has no standard error and no interval.

    Attributes:
        errors: How many samples are not zero, if that is known.
    """

    value: float
    stderr: float | None
    count: int
    interval: tuple[float, float] | None
    errors: int | None

    @classmethod
    def of(cls, samples: Sequence[float], least: float = 0.0, runs: Runs = None) -> "Mean":
        """The mean of samples, in the order of their trials, that can lie from ``least`` to 1."""
        values = np.asarray(samples, dtype=float)
        values = np.where(abs(values) < _ROUNDING, 0.0, values)
        mean, count, errors = float(values.mean()), len(values), int(np.count_nonzero(values))
        if count == 1:
            return cls(mean, None, count, None, errors)
        stderr, degrees = standard_error(values, runs)
        half = float(stdtrit(degrees, 1 - _TAIL)) * stderr
        return cls(mean, stderr, count, _interval(values, half, least), errors)

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> "Mean":
        """The mean TV of some trials."""
        return cls.of([row["tv"] for row in rows], runs=runs_of(rows))

    @classmethod
    def paired(cls, first: Mapping[int, Row], second: Mapping[int, Row]) -> "Mean":
        """``second`` less ``first``, each the rows by trial, over the trials that both have.

        A few differences may agree by chance. So each end allows for one more trial, in which one
        decoder has no error and the other the worst TV seen. That allowance fades as trials come.
        """
        pairs = [(first[t], second[t]) for t in sorted(first.keys() & second.keys())]
        tvs = np.array([(one["tv"], other["tv"]) for one, other in pairs])
        differences = tvs[:, 1] - tvs[:, 0]
        mean = cls.of(differences.tolist(), -1, runs_of([one | other for one, other in pairs]))
        if mean.interval is None or mean.count >= _ENOUGH_PAIRS:
            return mean

        def end(worst: float, level: float) -> float:
            missed = mean.value + (1 - mean.count / _ENOUGH_PAIRS) ** 2 * (worst - mean.value)
            return _reweighted_quantile(np.append(differences, missed), level)

        ends = (*mean.interval, end(-tvs.max(), _TAIL), end(tvs.max(), 1 - _TAIL))
        return replace(mean, interval=(min(ends), max(ends)))

    @classmethod
    def normal(cls, value: float, stderr: float | None, count: int) -> "Mean":
        """An estimate that is about Gaussian, with Student's interval."""
        if stderr is None:
            return cls(value, None, count, None, None)
        half = float(stdtrit(count - 1, 1 - _TAIL)) * stderr
        return cls(value, stderr, count, (value - half, value + half), None)

    @classmethod
    def stored(cls, summary: Mapping[str, Any]) -> "Mean":
        """The mean TV of a summary."""
        value, stderr, trials = (summary[key] for key in ("tv_mean", "tv_stderr", "trials"))
        if not stderr:  # The trials all agree, for which format 1 holds an interval of no width.
            return cls.of([value] * trials)
        interval = summary["tv_low"], summary["tv_high"]
        return cls(value, stderr, trials, interval, summary.get("error_trials"))

    @property
    def is_bound(self) -> bool:
        """Whether no error was seen, so that only the interval's end says anything."""
        return self.errors == 0 and self.interval is not None

    def fields(self, name: str) -> dict[str, Any]:
        """The columns of a table."""
        low, high = self.interval or (None, None)
        return {
            f"{name}_mean": self.value,
            f"{name}_stderr": self.stderr,
            f"{name}_low": low,
            f"{name}_high": high,
        }


def runs_of(rows: Sequence[Row]) -> Runs:
    """The run of each trial, if trials depend on each other."""
    return [row.get("run", 0) for row in rows] if any("run" in row for row in rows) else None


def standard_error(values: NDArray[np.float64], runs: Runs = None) -> tuple[float, int]:
    """That of the mean of two values or more, and its degrees of freedom.

    Runs are independent of each other. If they are few, stretches of consecutive trials stand in
    for them, which grow faster than their number does.
    """
    count = len(values)
    alone = float(values.std(ddof=1)) / math.sqrt(count)
    if runs is None:
        return alone, count - 1
    groups, stretches = np.unique(runs, return_inverse=True)[1], max(round(count ** (1 / 3)), 2)
    if groups.max() + 1 < min(stretches, _ENOUGH_RUNS):
        groups = np.arange(count) * stretches // count
    sums = np.bincount(groups, values - values.mean())
    return max(alone, math.sqrt(len(sums) / (len(sums) - 1) * (sums @ sums)) / count), len(sums) - 1


def rarity(errors: int, trials: int) -> float:
    """1 with no error, falling to 0 once there are enough of them, or one in every trial."""
    enough = min(trials, float(np.clip(trials / 2, *_ENOUGH_ERRORS)))
    return max(0.0, 1 - errors / enough) ** 2


def _interval(samples: NDArray[np.float64], half: float, least: float) -> tuple[float, float]:
    """Each end allows for one more trial, of a kind that the run may have missed.

    With no error that trial is the worst possible, which gives Clopper and Pearson's bound, true
    for any law. As errors come it moves to the worst seen, and with an error in every trial to the
    mean. The interval is then widened to Student's ``half`` width, where that is the wider.
    """
    count, mean = len(samples), float(samples.mean())
    errors = int(np.count_nonzero(samples))
    # Trials that all agree show no more of the spread than trials with no error do.
    rare = 1.0 if np.ptp(samples) < _ROUNDING else rarity(errors, count)

    def end(worst_seen: float, worst_possible: float, level: float) -> float:
        missed = mean + (1 - errors / count) * (worst_seen - mean)
        missed += rare * (worst_possible - missed)
        return _reweighted_quantile(np.append(samples, missed), level)

    low, high = end(samples.min(), least, _TAIL), end(samples.max(), 1, 1 - _TAIL)
    high = max(high, mean + half)
    if least < 0 or not rare:  # On a few errors, Student's would reach down to a TV of zero.
        low = min(low, mean - half)
    return max(low, least), min(high, 1.0)


def _reweighted_quantile(samples: NDArray[np.float64], level: float) -> float:
    """A quantile of the mean under flat Dirichlet weights, by a beta law of the same moments."""
    lowest, span = float(samples.min()), float(np.ptp(samples))
    if span < _ROUNDING:
        return lowest
    scaled = (samples - lowest) / span
    mean, variance = scaled.mean(), scaled.var() / (len(samples) + 1)
    size = mean * (1 - mean) / variance - 1
    return lowest + span * float(betaincinv(mean * size, (1 - mean) * size, level))
