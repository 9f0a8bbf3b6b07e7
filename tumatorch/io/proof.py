"""Where a capture's shapes allow several readings, the signal chooses among them.

Only under the right reading do the antennas of an access point share their strongest codeword.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError, warn
from tumatorch.io.capture_axes import (
    AmbiguousAxesError,
    Reading,
    ambiguity_message,
    is_about_one,
    name_signals,
    stacked_readings,
)
from tumatorch.io.finding import Stored
from tumatorch.io.named_axes import KEYS, Naming, System, every_naming, foldings

# So many trials and access points are tried, which is enough to tell and quick to read.
_MOST_TRIALS, _MOST_SITES, _MOST_ENTRIES = 8, 64, 2**22
# A difference counts from so many standard errors on.
_CLEAR = 3.5
# A few samples may agree by chance, so their deviation counts as at least that of pure noise.
_DEVIATION_OF_NOISE = 0.55
# A reading with other trials may need a whole array at once, which is done only up to this size.
_MOST_READ_WHOLE = 2**26


class Fit(NamedTuple):
    """How well a codebook explains a signal.

    Attributes:
        mean: Over trials and access points, of the log of the best codeword's share of the signal,
            over that share once the rows have been given random phases.
        error: The standard error of that.
        is_explained: Whether the mean is clearly above zero.
        has_unit_energy: Whether the codewords have the energy that they should.
    """

    mean: float
    error: float
    is_explained: bool
    has_unit_energy: bool

    def beats(self, other: "Fit") -> bool:
        margin = _CLEAR * math.hypot(self.error, other.error)
        return self.is_explained and self.mean - other.mean > margin


def proven_reading(
    arrays: Mapping[str, Stored],
    chosen: Mapping[str, Any],
    codebook: NDArray[Any] | None,
    system: System,
) -> Reading:
    """That of :func:`name_signals`, unless another fits the shapes and the signal prefers it."""
    shape = None if codebook is None else (1, *codebook.shape)
    try:
        usual, doubt = name_signals(arrays, chosen, shape, system), None
    except AmbiguousAxesError as error:
        usual, doubt = None, error
    is_stated = "trials_axis" in chosen or "reversed" in chosen
    readings = [] if is_stated else _readings(arrays, chosen, shape, system, usual)
    if usual and (usual[0].blocks > 1 or usual not in readings or len(readings) == 1):
        return usual
    if doubt and not readings:
        raise doubt
    fits = {usual: _fit(usual, codebook, system)} if usual else {}
    is_large = any(math.prod(array.shape) > _MOST_READ_WHOLE for array in arrays.values())
    if usual and (is_large or (fits[usual].is_explained and _is_complex(usual[0]))):
        readings = [one for one in readings if one[0].shape == usual[0].shape]
    fits |= {one: _fit(one, codebook, system) for one in readings if one not in fits}
    best = [one for one, fit in fits.items() if not any(x.beats(fit) for x in fits.values())]
    if usual in best:
        _warn_of_rivals(usual, fits, best, [*stacked_readings(arrays, chosen)])
        return usual
    if len(best) > 1:
        raise DataError(ambiguity_message(*best[:2]))
    if usual:
        changed = " and ".join(
            str(new) for new, old in zip(best[0], usual, strict=True) if new != old
        )
        warn(
            f"{arrays['received'].file.path} fits its codebook only with some axes transposed, so "
            f"it is read as if you had set {changed}."
        )
    return best[0]


def _warn_of_rivals(
    usual: Reading, fits: Mapping[Reading, Fit], best: list[Reading], stacks: list[Reading]
) -> None:
    """Of those that fit as well. A signal that tells nothing raises no doubt about rare layouts."""
    tells = any(fit.is_explained or fit.mean > math.log(2) for fit in fits.values())
    is_plain = not any(naming.remarks() for naming in usual)
    for rival in (one for one in best if one != usual):
        # Trials and rows can always trade places, which only the codewords' energy would suggest.
        is_likelier = fits[rival].has_unit_energy > fits[usual].has_unit_energy
        if (tells and (rival[0].shape == usual[0].shape or is_likelier)) or (
            is_plain and rival in stacks
        ):
            warn(f"{ambiguity_message(usual, rival)} The first is used.")
            return


def _is_complex(naming: Naming) -> bool:
    return "parts" in naming.names or not naming.stored.is_real


def _readings(
    arrays: Mapping[str, Stored],
    chosen: Mapping[str, Any],
    codebook: tuple[int, ...] | None,
    system: System,
    usual: Reading | None,
) -> list[Reading]:
    """All that fit each other and the scenario, and that give different arrays."""

    def fits(reading: Reading) -> bool:
        (trials, rows, _), (count, length, size) = reading[0].shape, codebook or reading[1].shape
        has_sizes = size % (system.zones or 1) == 0 and rows % (system.subcarriers or 1) == 0
        return (
            has_sizes
            and count in (1, trials)
            and 1 < rows == length
            and not reading[0].misfit(system)
        )

    each = [
        foldings(role, array, chosen, system)
        if KEYS[role] in chosen
        else every_naming(role, array, system)
        for role, array in arrays.items()
    ]
    stacked = (
        () if any(KEYS[role] in chosen for role in arrays) else stacked_readings(arrays, chosen)
    )
    distinct: dict[Any, Reading] = {}
    for reading in filter(fits, [*filter(None, [usual]), *stacked, *itertools.product(*each)]):
        distinct.setdefault(tuple(map(_effect, reading)), reading)
    # Baseband is complex, so an axis of 2 in a real signal is sooner its parts than anything else.
    everything = list(distinct.values())
    if any(_is_complex(one[0]) for one in everything):
        return [one for one in everything if _is_complex(one[0]) or one == usual]
    return everything


def _effect(naming: Naming) -> Any:
    """Equal for two namings that read an array alike."""
    return naming.shape, tuple(axis for axis in naming.order if naming.stored.shape[axis] > 1)


def _fit(reading: Reading, codebook: NDArray[Any] | None, system: System) -> Fit:
    own = reading[1] if codebook is None else None
    size = math.prod(own.shape[1:]) if own and own.shape[0] > 1 else 1
    some = slice(min(_MOST_TRIALS, max(_MOST_ENTRIES // size, 1)))
    received, matrix = reading[0].read(some), own.read(some) if own else codebook
    assert matrix is not None
    if received.dtype.kind not in "biufc" or matrix.dtype.kind not in "biufc":
        return Fit(math.nan, math.nan, False, False)  # Reading the blocks says what is wrong.
    antennas = min(system.antennas or 1, received.shape[-1])
    received = received[..., : _MOST_SITES * antennas].astype(np.complex128)
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((received.shape[1], 1)))
    with np.errstate(all="ignore"):
        energies = np.square(np.abs(matrix), dtype=float).sum(-2)[..., None]
        units = received.conj() / np.linalg.norm(received, axis=1)[:, None]

        def log_peaks(signal: NDArray[Any]) -> NDArray[Any]:
            shares = np.nan_to_num(np.abs(matrix.swapaxes(-1, -2) @ signal) ** 2 / energies)
            peaks = shares.reshape(*shares.shape[:2], -1, antennas).mean(-1).max(1)
            return np.asarray(np.log(peaks.clip(min=1e-12)))

        logs = log_peaks(units) - log_peaks(turns * units)
    error, least = (x / math.sqrt(logs.size) for x in (logs.std(), _DEVIATION_OF_NOISE))
    is_explained = bool(logs.mean() > _CLEAR * max(error, least))
    return Fit(logs.mean(), max(error, least / 3), is_explained, is_about_one(energies.mean()))
