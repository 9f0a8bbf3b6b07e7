"""A survey's readings as gains, and the path loss and shadowing that fit them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError, warn
from tumatorch.io.gain_map import GainMap
from tumatorch.io.notes import listing, note
from tumatorch.io.surveys import nearest_known
from tumatorch.system.layout import Layout

_DB_PER_LOG = 10 / math.log(10)
# The correlation is measured on every pair of at most so many positions, to bound its memory.
_MOST_PAIRED = 1500


@dataclass(frozen=True)
class Law:
    """What a survey's gains fit.

    Attributes:
        keys: The scenario's keys for the path loss, the offsets and the shadowing.
        median_db: ``(n, B)``, the gain without shadowing at each of the survey's positions.
        shadows_db: ``(n, B)``, each reading's expected shadowing, or NaN for a blank.
    """

    keys: dict[str, Any]
    median_db: NDArray[Any]
    shadows_db: NDArray[Any]


def calibrated(scenario: Layout) -> GainMap:
    """The scenario's map less its floors, on its scales, and with a survey's blanks filled in."""
    source: GainMap = scenario.gain_map
    floor, scale = scenario.gain_floor_db, scenario.gain_scale_db
    fills = (source.is_survey or floor is not None) and np.isnan(source.readings).any()
    basis = (floor, scale, scenario.site_positions.tolist() if fills else None)
    if basis == source.calibration:
        return source
    gains = _measured(scenario)[0]
    if not fills:
        return source.with_gains(np.nan_to_num(gains), basis)
    law, blank = fit_law(scenario), np.isnan(gains)
    shadows, distances = nearest_known(source.positions, law.shadows_db)
    guesses = law.median_db + shadows * np.exp(-distances / law.keys["shadowing_distance"])
    note(f"Filled {blank.sum()} blanks of {source.name} from a fitted law and nearby readings.")
    if mostly_blank := _named(source, blank.mean(0) > 0.5):
        warn(
            f"{source.name} is mostly blank for {mostly_blank}, whose gains are therefore mostly "
            "guesses. Measure more, or leave those out of scenario.sites."
        )
    return source.with_gains(np.where(blank, 10 ** (guesses / 10), gains), basis)


def _named(source: GainMap, chosen: NDArray[Any]) -> str:
    names = [source.names[b] if source.names else f"site {b}" for b in np.flatnonzero(chosen)]
    return listing(names) if names else ""


def _measured(scenario: Layout) -> tuple[NDArray[Any], NDArray[Any]]:
    """The gains ``(n, B)``, with NaN for a blank, and the floors on the same scale."""
    floor_db = -math.inf if scenario.gain_floor_db is None else scenario.gain_floor_db
    floor, scale = (10 ** (np.array(db) / 10) for db in (floor_db, scenario.gain_scale_db or 0))
    return (scenario.gain_map.readings - floor).clip(min=0) / scale, floor / scale


def fit_law(scenario: Layout) -> Law:
    """The most likely power law and offsets under log-normal shadowing (a Tobit regression).

    A gain under its floor, or with no signal, says only that it is weak. A blank says nothing.
    """
    from scipy.optimize import minimize
    from scipy.special import expit, log_ndtr

    source, sites = scenario.gain_map, scenario.site_positions.numpy()
    gains, floors = _measured(scenario)
    if not source.is_survey and scenario.gain_floor_db is None:
        gains = np.nan_to_num(gains)
    known = ~np.isnan(gains) & (source.readings > 0).any(1, keepdims=True)
    heard = known & (gains > floors)
    if unheard := _named(source, ~heard.any(0)):
        raise DataError(
            f"{source.name} has no reading 3 dB above the floor for {unheard}. Correct "
            "scenario.gain_floor_db, or leave those out of scenario.sites."
        )
    limits = np.where(floors > 0, floors, gains.min(0, where=heard, initial=math.inf))
    levels = 10 * np.log10(np.where(heard, gains, limits))
    squares = np.square(source.positions[:, None] - sites[:, :2]).sum(-1) + sites[:, 2] ** 2
    log_distances = np.log(squares.clip(min=1e-6)) / 2

    def terms(parameters: NDArray[Any]) -> tuple[Any, Any, Any, Any]:
        """Each reading's median, standard score, log-likelihood and expected standard score."""
        exponent, log_cutoff, log_deviation = parameters[:3]
        loss = _DB_PER_LOG * np.logaddexp(0, exponent * (log_distances - log_cutoff))
        scores = (levels - (median := parameters[3:] - loss)) / math.exp(log_deviation)
        log_density, log_below = -(scores**2 + math.log(2 * math.pi)) / 2, log_ndtr(scores)
        likelihood = np.where(heard, log_density - log_deviation, log_below)
        expected = np.where(heard, scores, -np.exp(log_density - log_below))
        return median, scores, likelihood * known, expected * known

    def cost(parameters: NDArray[Any]) -> tuple[float, NDArray[Any]]:
        _, scores, likelihood, expected = terms(parameters)
        exponent, beyond = parameters[0], log_distances - parameters[1]
        by_median = expected / math.exp(parameters[2])
        by_loss = by_median * _DB_PER_LOG * expit(exponent * beyond)
        shape = [-by_loss * beyond, by_loss * exponent, expected * scores - heard]
        return -likelihood.sum(), -np.array([*map(np.sum, shape), *by_median.sum(0)])

    # Nothing is known of ground much nearer to a site than the survey went, so the law levels off.
    least_cutoff = max(log_distances[known].min() - math.log(2), 0)
    offsets = np.mean(levels + 3 * _DB_PER_LOG * (log_distances - least_cutoff), 0, where=known)
    bounds = [(0, 10), (least_cutoff, math.log(1e5)), (math.log(0.01), math.log(29.99))]
    bounds += [(-math.inf, math.inf)] * len(sites)
    best = minimize(cost, [3, least_cutoff, 2, *offsets], jac=True, bounds=bounds).x
    median, _, _, expected = terms(best)
    keys = {
        "path_loss": "power_law",
        "path_loss_exponent": round(float(best[0]), 3),
        "cutoff_distance": round(math.exp(best[1]), 2),
        "site_offsets_db": best[3:].round(2).tolist(),
        "shadowing_db": round(math.exp(best[2]), 2),
        "shadowing_distance": round(_correlation_distance(source.positions, expected, known), 2),
    }
    return Law(keys, median, np.where(known, expected * math.exp(best[2]), math.nan))


def _correlation_distance(
    positions: NDArray[Any], shadows: NDArray[Any], known: NDArray[Any]
) -> float:
    """The ``D`` for which ``exp(-d / D)`` is nearest to the correlation at each distance ``d``."""
    from scipy.spatial.distance import pdist

    rows = np.random.default_rng(0).permutation(len(positions))[:_MOST_PAIRED]
    pairs, apart = np.triu_indices(len(rows), 1), pdist(positions[rows])
    products, counts = ((x[rows] @ x[rows].T)[pairs] for x in (shadows, known.astype(float)))
    edges = np.geomspace(max(apart.min(), 0.1) / 2, apart.max() + 1, 25)
    total, count, length = (
        np.histogram(apart, edges, weights=w)[0] for w in (products, counts, counts * apart)
    )
    used = count > 0
    correlation = total[used] / count[used] / max(np.mean(shadows**2, where=known), 1e-12)
    tried = np.geomspace(edges[0], min(edges[-1], 1e5), 400)
    errors = np.exp(-length[used] / count[used] / tried[:, None]) - correlation
    # A distance with few pairs counts less, but the many far pairs must not drown the near ones.
    return float(tried[(errors**2 @ count[used].clip(max=len(rows))).argmin()])
