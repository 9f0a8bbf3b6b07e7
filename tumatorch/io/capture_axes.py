"""Chooses among the namings of a capture's axes, by the sizes that must agree."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tumatorch.errors import DataError
from tumatorch.io.finding import Stored
from tumatorch.io.named_axes import KEYS, Naming, System, axis_names, foldings, stacks

# A naming of `received`, and then one of the codebook if the file has it.
Reading = tuple[Naming, ...]


class AmbiguousAxesError(DataError):
    """The shapes alone allow more than one reading."""


def name_signals(
    arrays: Mapping[str, Stored],
    chosen: Mapping[str, Any],
    codebook: tuple[int, ...] | None,
    system: System,
) -> Reading:
    """Plain stacks of matrices if they fit, or else a grid, or else a stream of blocks.

    Stacks that agree with each other but not with the scenario are left for the caller to refuse.

    Args:
        chosen: The user's keys under ``arrays``.
        codebook: ``(1, N, U * M)``, the shape of a codebook from elsewhere.
    """

    def codebook_shape(reading: Reading) -> tuple[int, ...]:
        return codebook or reading[1].shape

    def agrees(reading: Reading) -> bool:
        trials, rows, _ = reading[0].shape
        return codebook_shape(reading)[:2] in ((1, rows), (trials, rows))

    if any(len(array.shape) < 2 or 0 in array.shape for array in arrays.values()):
        raise _shape_error(arrays, codebook, system)
    asked = any(KEYS[role] in chosen for role in arrays)
    stacked = [] if asked else list(filter(agrees, dict.fromkeys(stacked_readings(arrays, chosen))))
    folded = list(itertools.product(*(foldings(*item, chosen, system) for item in arrays.items())))
    whole = list(filter(agrees, folded))
    if fitting := _fitting_scenario(stacked, system):
        # Trials of one symbol, each with its own codebook, have just the shapes of a grid.
        if (shape := fitting[0][0].shape)[1] == system.subcarriers:
            fitting += [reading for reading in whole if reading[0].shape != shape]
        return _unambiguous(fitting)
    if whole:
        return _unambiguous(whole)
    streams: list[Reading] = []
    cut_short: list[Reading] = []
    for reading in folded:
        (trials, length, _), (_, blocklength, size) = reading[0].shape, codebook_shape(reading)
        # A codebook with as many columns as the block has rows is sooner transposed.
        if trials == 1 and length > blocklength and (asked or length != size):
            blocks, spare = divmod(length, blocklength)
            stream = (replace(reading[0], blocks=blocks, spare=spare), *reading[1:])
            (cut_short if spare else streams).append(stream)
    if options := list(filter(agrees, streams)) or stacked[:1]:
        return _unambiguous(options)
    if not cut_short:
        raise _shape_error(arrays, codebook, system)
    # One block and a bit is sooner a block that belongs to another codebook.
    first, *others = cut_short
    whole_symbols = first[0].shape[1] % first[0].sizes.get("subcarriers", 1) == 0
    if others or first[0].blocks == 1 or not (whole_symbols and agrees(first)):
        raise _partial_block_error(first[0])
    return first


def name_truth(array: Stored, received: Naming, shape: tuple[int, int, int]) -> Naming | None:
    """``array`` as ``(trials, U, M)``, flat or with no trial axis, if it has that ``shape``."""
    trials, zones, messages = shape
    ends = (received.trials_last, not received.trials_last)
    for reverse, last in itertools.product((received.reversed, False), ends):
        for one in stacks("multiplicities", array, reverse=reverse, last=last):
            if one.shape == (trials, 1, zones * messages) and not one.misfit(System(zones=zones)):
                return one
    return None


def name_codebook(array: Stored, chosen: Mapping[str, Any], subcarriers: int | None) -> Naming:
    """The one codebook of a file that holds no signal to agree with."""
    reverse = array.file.may_be_reversed and chosen.get("reversed")
    reverse = _has_unit_rows(array) if reverse is None else reverse
    asked = KEYS["codebook"] in chosen
    named = (
        [] if asked or not array.shape else stacks("codebook", array, reverse=reverse, last=False)
    )
    if not (named := [one for one in named if one.shape[0] == 1][:1]):
        folded = foldings("codebook", array, chosen, System(subcarriers=subcarriers))
        named = [one for one in folded if one.shape[0] == 1 and (asked or "symbols" in one.names)]
    if not named or 0 in array.shape:
        raise DataError(
            f"codebook in {array.file.path} has shape {array.shape}. Save one (N, U·M) matrix. "
            "For a resource grid, set scenario.subcarriers to the length of one of its axes, on "
            "the command line."
        )
    if len(named) > 1:  # Sizes cannot tell symbols from codewords, but the energy counts these.
        energy = float(np.linalg.norm(array.read())) ** 2
        named = [one for one in named if is_about_one(energy / one.shape[2])] or named
    return _unambiguous([(one,) for one in named])[0]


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


def stacked_readings(arrays: Mapping[str, Stored], chosen: Mapping[str, Any]) -> Iterator[Reading]:
    """The readings in which all arrays have their trials at one end and their axes in one order."""
    given = arrays["received"].file.may_be_reversed and chosen.get("reversed")
    end = chosen.get("trials_axis")
    reversals = [False, True] if given is None else [given]
    for reverse, last in itertools.product(reversals, [end == "last"] if end else [False, True]):
        each = [stacks(*item, reverse=reverse, last=last) for item in arrays.items()]
        # If the user says so, a last axis of 2 counts trials, and not parts.
        yield from itertools.islice(itertools.product(*each), 1 if end == "last" else None)


def _fitting_scenario(stacked: Sequence[Reading], system: System) -> list[Reading]:
    """Those that fit the scenario. The manual's own layout outranks any other."""
    filled = [one for one in stacked if one[0].shape[1] % (system.subcarriers or 1) == 0]
    fitting = [one for one in filled if not one[0].misfit(system)]
    # Baseband is complex, so a last axis of 2 is sooner its parts than two real trials.
    fitting = [one for one in fitting if "parts" in one[0].names] or fitting
    if len(fitting) > 1 and not any(naming.remarks() for naming in fitting[0]):
        return fitting[:1]
    return fitting


def _unambiguous(options: Sequence[Reading]) -> Reading:
    if len(options) > 1:
        raise AmbiguousAxesError(ambiguity_message(*options[:2]))
    return options[0]


def ambiguity_message(one: Reading, other: Reading) -> str:
    first, second = next((a, b) for a, b in zip(one, other, strict=True) if a != b)
    mend = f"Name them in their order, such as {first} or {second}."
    if first.reversed != second.reversed:
        mend = "Set arrays.reversed=true if MATLAB's h5write wrote it, and false if not."
    elif first.trials_last != second.trials_last:
        mend += " Or set arrays.trials_axis=first or last."
    return (
        f"The axes of {first.role} in {first.stored.file.path}, {first.stored.shape}, fit in more "
        f"than one way. {mend}"
    )


def _partial_block_error(received: Naming) -> DataError:
    blocks, blocklength, _ = received.shape
    length = blocks * blocklength + received.spare
    return DataError(
        f"received in {received.stored.file.path} has {length} rows, and the codebook has "
        f"{blocklength}. As a stream that is {blocks} blocks and "
        f"{received.spare} samples over. Cut it to whole blocks from the start of one, with "
        "no prefixes or gaps, or check that the codebook belongs to it."
    )


def _shape_error(
    arrays: Mapping[str, Stored], codebook: tuple[int, ...] | None, system: System
) -> DataError:
    """For arrays that no naming fits."""
    received, codewords = (
        arrays["received"].shape,
        codebook[1:] if codebook else arrays["codebook"].shape,
    )
    hint = ""
    if system.columns in received[-2:-1]:
        hint = " received looks transposed."
    elif received[-2:-1] == codewords[-1:]:
        hint = " The codebook looks transposed."
    grid = "set scenario.subcarriers"
    if system.subcarriers:
        grid = f"it needs an axis of scenario.subcarriers={system.subcarriers}"
    keys = (f"arrays.{KEYS[role]}=[...] among {', '.join(axis_names(role))}" for role in arrays)
    return DataError(
        f"received in {arrays['received'].file.path} has shape {received} and the codebook "
        f"{codewords}, which do not fit each other and the scenario's {system.columns} "
        f"antennas.{hint} If one is a resource grid, {grid}. Otherwise save them as (trials, N, F) "
        "and (trials, N, U·M), with the trials first in every array, last in every array, or left "
        f"out; or name the axes with {' and '.join(keys)}; or name other arrays with "
        "arrays.received=NAME and arrays.codebook=NAME."
    )
