"""Works out which axis of a capture's arrays is which, from the sizes that must agree."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tumatorch.errors import DataError, warn
from tumatorch.io.finding import Stored
from tumatorch.io.named_axes import KEYS, Naming, System, namings, only, refusal


@dataclass(frozen=True)
class Reading:
    """One way to see ``received`` and ``codebook``, with the trials first.

    Attributes:
        named: The names of the arrays' axes, where a plain stack of matrices would not do.
        blocks: How many blocks lie end to end in each trial of ``received``.
    """

    arrays: dict[str, Stored]
    reversed_axes: bool
    trials_last: bool
    named: Sequence[Naming] = ()
    blocks: int = 1

    @classmethod
    def of(cls, named: Sequence[Naming], blocks: int = 1) -> "Reading":
        last = named[0].names[-1] == "trials"
        return cls({one.role: one.array for one in named}, False, last, named, blocks)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        if not self.named:
            return {name: with_trials(array.shape) for name, array in self.arrays.items()}
        trials, rows, columns = self.named[0].shape
        first = (trials * self.blocks, rows // self.blocks, columns)
        return {self.named[0].role: first, **{one.role: one.shape for one in self.named[1:]}}

    def remarks(self) -> list[str]:
        if self.named:
            stream = [f"{self.blocks} blocks end to end"] * (self.blocks > 1)
            return [one.remark() for one in self.named] + stream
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
    system: System,
) -> Reading:
    """The reading whose sizes agree, or else the plainest, for the caller to refuse.

    Args:
        chosen: The user's keys under ``arrays``.
        codebook: The shape of a codebook from elsewhere.
        system: The scenario's sizes. Until they are known, no axes are named.
    """

    def agrees(reading: Reading) -> bool:
        received = reading.shapes["received"]
        words = reading.shapes.get("codebook") or with_trials(codebook or ())
        both = len(received) == len(words) == 3
        return both and received[1] == words[1] and words[0] in (1, received[0])

    readings = list(_readings(arrays, chosen))
    agreeing = list(filter(agrees, readings))
    fitting = [reading for reading in agreeing if reading.shapes["received"][2] == system.columns]
    # Baseband is complex, so a last axis of 2 is sooner its parts than two real trials.
    fitting = [reading for reading in fitting if not reading.arrays["received"].is_real] or fitting
    if system.columns and (named := _named(arrays, chosen, codebook, system, fitting, agreeing)):
        return named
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


def lone_codebook(array: Stored, chosen: Mapping[str, Any], subcarriers: int | None) -> Reading:
    """The one codebook of a file that holds no signal to agree with."""
    reverse = array.file.may_be_reversed and chosen.get("reversed")
    reverse = _has_unit_rows(array) if reverse is None else reverse
    view, system = array.reversed() if reverse else array, System(subcarriers=subcarriers)
    if len(view.shape) > 2 and view.shape[-1] == 2 and view.is_real:
        view = view.joined_along(-1)
    reading = Reading({"codebook": view}, bool(reverse), trials_last=False)
    shape, asked = reading.shapes["codebook"], KEYS["codebook"] in chosen
    if len(shape) == 3 and shape[0] == 1 and min(shape) > 0 and not asked:
        return reading
    named = namings("codebook", array, chosen, system)
    named = [one for one in named if one.shape[0] == 1 and (asked or "symbols" in one.names)]
    if not named:
        raise DataError(
            f"codebook in {array.file.path} has shape {array.shape}. Save one (N, U·M) matrix. "
            "For a resource grid, set scenario.subcarriers to the length of one of its axes, on "
            "the command line."
        )
    # Sizes cannot tell symbols from codewords, but the energy counts the codewords.
    energy = float(np.linalg.norm(array.read())) ** 2
    likely = [one for one in named if is_about_one(energy / one.shape[2])]
    return Reading.of(only([[one] for one in likely or named]))


def is_about_one(energy: float) -> bool:
    """Whether this may be the mean energy of unit codewords, drawn at random."""
    return abs(energy - 1) < 0.1


def _has_unit_rows(array: Stored) -> bool:
    """Whether the stored rows, and not the columns, have a codeword's unit energy."""
    if len(array.shape) != 2 or 0 in array.shape or (values := array.read()).dtype.kind not in "fc":
        return False
    energy = np.abs(values) ** 2
    by_column, by_row = (float(np.abs(energy.sum(axis) - 1).mean()) for axis in (0, 1))
    return by_row < 1 / math.sqrt(array.shape[1]) and by_row < by_column / 2 - 1e-4


def _named(
    arrays: Mapping[str, Stored],
    chosen: Mapping[str, Any],
    codebook: tuple[int, ...] | None,
    system: System,
    fitting: Sequence[Reading],
    agreeing: Sequence[Reading],
) -> Reading | None:
    """The reading as a grid, a stream or an axis for the APs, unless plain matrices fit."""
    asked = any(KEYS[role] in chosen for role in arrays)
    # Trials of one symbol, each with its own codebook, have just the shapes of a grid.
    grid = system.subcarriers or 1
    rows = [reading.shapes["received"][1] for reading in fitting]
    if not asked and any(n % grid == 0 and (n > grid or codebook) for n in rows):
        return None
    each = [namings(role, array, chosen, system) for role, array in arrays.items()]
    options, cut_short = [], []
    for named in itertools.product(*each):
        (trials, length, _), words = named[0].shape, with_trials(codebook or named[-1].shape)
        blocks, spare = divmod(length, words[1])
        # A codebook with as many columns as the block has rows is sooner transposed.
        is_stream = asked or (trials == 1 and length != words[2])
        if blocks == 1 and not spare and words[0] in (1, trials):
            options.append((named, 1))
        elif is_stream and blocks and spare:
            cut_short.append(_no_whole_blocks(named[0], words[1]))
        elif is_stream and trials == 1 and blocks and words[0] in (1, blocks):
            options.append((named, blocks))
    options = [option for option in options if option[1] == 1] or options
    if options and (asked or not all(_is_plain(named) and n == 1 for named, n in options)):
        return Reading.of(only([named for named, _ in options]), options[0][1])
    if cut_short and not options:
        raise cut_short[0]
    if not (options or agreeing):
        for role, array in arrays.items():
            is_wide = role == "received" and array.shape[:-1] == (system.columns,)
            if asked or is_wide or len(array.shape) > 3 or _has_split_rows(array, arrays, codebook):
                raise refusal(role, array, system)
    return None


def _is_plain(named: Sequence[Naming]) -> bool:
    return not any({"symbols", "aps", "zones", "_"}.intersection(one.names) for one in named)


def _has_split_rows(
    array: Stored, arrays: Mapping[str, Stored], codebook: tuple[int, ...] | None
) -> bool:
    """Whether two of its axes together are as long as another array's rows."""
    others = [codebook or (), *(other.shape for other in arrays.values() if other is not array)]
    lengths = {a * b for a, b in itertools.combinations(array.shape, 2) if min(a, b) > 1}
    return len(array.shape) > 2 and any(lengths.intersection(shape[-2:-1]) for shape in others)


def _no_whole_blocks(received: Naming, blocklength: int) -> DataError:
    length = received.shape[1]
    return DataError(
        f"received in {received.stored.file.path} has {length} rows, and the codebook has "
        f"{blocklength}. As a stream that is {length // blocklength} blocks and "
        f"{length % blocklength} samples over. Cut it to whole blocks from the start of one, with "
        "no prefixes or gaps, or check that the codebook belongs to it."
    )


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
