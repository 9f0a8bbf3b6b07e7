"""Works out which axis of a capture's arrays is which, from the sizes that must agree."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tumatorch.errors import DataError, warn
from tumatorch.io.finding import Stored


@dataclass(frozen=True)
class Reading:
    """One way to see ``received`` and ``codebook``, with the trials first."""

    arrays: dict[str, Stored]
    reversed_axes: bool
    trials_last: bool

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: with_trials(array.shape) for name, array in self.arrays.items()}

    def remarks(self) -> list[str]:
        joined = [name for name, array in self.arrays.items() if array.parts_axis is not None]
        return [
            *["axes reversed, as MATLAB's h5write stores them"] * self.reversed_axes,
            *["trials on the last axis"] * self.trials_last,
            *[f"an axis of 2 as the real and imaginary parts of {' and '.join(joined)}"]
            * bool(joined),
        ]

    def truth(self, array: Stored, trials: int, zones: int, size: int) -> Stored | None:
        """``array`` as ``(trials, U, M)``, flat or with no trial axis, if its shape allows."""
        array = array.reversed() if self.reversed_axes else array
        shapes: list[tuple[int, ...]] = [(trials, zones, size // zones), (trials, size)]
        shapes += [shape[1:] for shape in shapes if trials == 1]
        views = [array, array.last_axis_first()][:: -1 if self.trials_last else 1]
        if len(array.shape) == 2 and array.shape[::-1] not in shapes[:2]:
            views = [array]  # One trial's (M, U) is a transpose, not a trial axis.
        return next((view for view in views if view.shape in shapes), None)


def with_trials(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1, *shape) if len(shape) == 2 else shape


def choose_reading(
    arrays: Mapping[str, Stored],
    chosen: Mapping[str, Any],
    codebook: tuple[int, ...] | None,
    columns: int | None,
) -> Reading:
    """The reading whose sizes agree, or else the plainest, for the caller to refuse.

    Args:
        chosen: The user's ``trials_axis`` and ``reversed``, if given.
        codebook: The shape of a codebook from elsewhere.
        columns: ``F``, if the scenario is known.
    """

    def agrees(reading: Reading) -> bool:
        received = reading.shapes["received"]
        words = reading.shapes.get("codebook") or with_trials(codebook or ())
        both = len(received) == len(words) == 3
        return both and received[1] == words[1] and words[0] in (1, received[0])

    readings = list(_readings(arrays, chosen))
    agreeing = list(filter(agrees, readings))
    fitting = [reading for reading in agreeing if reading.shapes["received"][2] == columns]
    # Baseband is complex, so a last axis of 2 is sooner its parts than two real trials.
    fitting = [reading for reading in fitting if not reading.arrays["received"].is_real] or fitting
    if len(fitting) > 1:
        _object(fitting[0], fitting[1], arrays["received"])
    if not agreeing and len(shape := readings[0].shapes["received"]) == 3:
        words = readings[0].shapes.get("codebook") or codebook or ()
        if words[-2:-1] == shape[:1] != shape[1:2] and len(arrays["received"].shape) == 3:
            raise DataError(
                f"received in {arrays['received'].file.path} has shape {shape}, which looks "
                "transposed, with the trials last. Put them first in every array, or last in "
                "every array, and check arrays.trials_axis."
            )
    return (fitting or agreeing or readings)[0]


def _readings(arrays: Mapping[str, Stored], chosen: Mapping[str, Any]) -> Iterator[Reading]:
    open_question = arrays["received"].file.may_be_reversed
    given, axis = chosen.get("reversed"), chosen.get("trials_axis")
    reversals = [False] if not open_question else [False, True] if given is None else [given]
    for reverse, last in itertools.product(reversals, [axis == "last"] if axis else [False, True]):
        options = (_views(a.reversed() if reverse else a, last) for a in arrays.values())
        for views in itertools.product(*options):
            stacked = any(len(view.shape) == 3 for view in views)
            if stacked or not last or axis:
                yield Reading(dict(zip(arrays, views, strict=True)), reverse, last and stacked)
                if axis == "last":
                    break  # The user has said that a last axis of 2 counts trials.


def _views(array: Stored, trials_last: bool) -> list[Stored]:
    shape = array.shape
    axes = {3: [2], 4: [3] if shape[-1:] == (2,) else [0, 1]}.get(len(shape), [])
    joined = [array.joined_along(axis) for axis in axes if shape[axis] == 2 and array.is_real]
    views = joined if joined and len(shape) == 4 else [array, *joined]
    return [v.last_axis_first() if trials_last and len(v.shape) == 3 else v for v in views]


def _object(first: Reading, second: Reading, received: Stored) -> None:
    """Two readings fit. The documented one stands, with a warning; no other is guessed."""
    if first.reversed_axes != second.reversed_axes:
        mend = "Set arrays.reversed=true if MATLAB's h5write wrote it, and false if not."
    elif first.trials_last != second.trials_last:
        mend = "Set arrays.trials_axis=first or last."
    else:
        mend = "Save the arrays as complex numbers."
    problem = f"The axes in {received.file.path} fit in two ways: {received} is {received.shape}."
    if first.remarks():
        raise DataError(f"{problem} {mend}")
    warn(f"{problem} It is read as (trials, N, F). {mend}")
