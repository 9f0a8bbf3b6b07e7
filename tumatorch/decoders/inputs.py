"""Checks a decoder's input, and converts it to the form that its modules take."""

from typing import Any

from torch import Tensor

from tumatorch._tensors import as_tensor
from tumatorch.errors import DataError
from tumatorch.nn import Measurement
from tumatorch.system.codebooks import Codebook, MatrixCodebook, checked_operator
from tumatorch.system.scenario import Scenario


def measurement(
    received: Any, codebook: Any, scenario: Scenario, uplink: str, like: Tensor
) -> Measurement:
    """The signal and the codebook with their trial axis, and the scenario's noise.

    Arrays become tensors of the device and precision of ``like``.
    """
    received = _checked_matrix("received", received, like)
    if not isinstance(codebook, Codebook):
        codebook = MatrixCodebook(_checked_matrix("codebook", codebook, like))
    if isinstance(codebook, MatrixCodebook):
        _checked_matrix("codebook", codebook.matrix, like)
        if not codebook.well_behaved:
            _require_finite("codebook", codebook.matrix)
    received = received[None] if received.ndim == 2 else received
    check_signal_shapes(scenario, uplink, received.shape, checked_operator(codebook).shape)
    _, rows, columns = codebook.shape
    if (rows, columns) != (scenario.blocklength, scenario.zone_count * scenario.messages):
        raise DataError(
            f"codebook is {rows} x {columns}, but the scenario has N = {scenario.blocklength} "
            f"and {scenario.zone_count} zones of {scenario.messages} messages. Set "
            "scenario.blocklength, scenario.messages, or scenario.rows and scenario.cols."
        )
    _require_finite("received", received)
    sites = scenario.site_count if uplink == "fading" else 1
    noise = like.new_full((len(received), sites), scenario.noise_variance)
    return Measurement(received.resolve_conj().contiguous(), codebook, noise)


def checked_log_odds(log_odds: Any, trials: int, scenario: Scenario, like: Tensor) -> Tensor:
    """Side information as ``(trials, U, M)``."""
    values = as_tensor("log_odds", log_odds, like.device, like.dtype)
    shape = (trials, scenario.zone_count, scenario.messages)
    if values.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise DataError(
            f"log_odds has shape {tuple(values.shape)}. It must be (trials, U, M) = {shape}, or "
            "(U, M) for all trials."
        )
    if not values.is_floating_point() or values.device != like.device:
        raise DataError(
            f"log_odds is {values.dtype} on {values.device}, but the decoder takes {like.dtype} "
            f"on {like.device}. Convert it with .to()."
        )
    if not values.is_meta and values.isnan().any():
        raise DataError("log_odds holds NaN. Give 0 where nothing is known.")
    return values.to(like.dtype).expand(shape)


def _checked_matrix(name: str, given: Any, like: Tensor) -> Tensor:
    wanted = like.dtype.to_complex()
    values = as_tensor(name, given, like.device, wanted)
    if values.ndim not in (2, 3) or not values.numel():
        raise DataError(
            f"{name} has shape {tuple(values.shape)}. It must be a matrix with N rows, or one "
            "such matrix for each trial."
        )
    if values.dtype != wanted or values.device != like.device:
        raise DataError(
            f"{name} is {values.dtype} on {values.device}, but the decoder takes {wanted} on "
            f"{like.device}. Convert {name}, or the decoder, with .to()."
        )
    return values


def _require_finite(name: str, values: Tensor) -> None:
    # One NaN or infinity spoils the sum, which is far quicker to test than every entry.
    if not values.is_meta and not values.detach().sum().isfinite():
        raise DataError(f"{name} holds NaN or infinity. Replace or drop those trials.")


def check_signal_shapes(
    scenario: Scenario, uplink: str, received: tuple[int, ...], codebook: tuple[int, ...]
) -> None:
    """Refuse ``(trials, N, F)`` and ``(trials or 1, N, U * M)`` shapes that fit no such system."""
    trials, rows, columns = received
    sites, antennas = scenario.site_count, scenario.antennas
    expected = sites * antennas if uplink == "fading" else 1
    if columns != expected and rows == expected:
        raise DataError(
            f"received is {rows} x {columns}, which looks transposed. Store it as (N, F), with a "
            f"column for each of the {expected} antennas."
        )
    if columns != expected and uplink == "inverted":
        raise DataError(
            f"received has {columns} columns, but decoder=amp_da takes the one antenna of its own "
            "uplink. Simulate with decoder=amp_da (uplink='inverted'), or choose another decoder."
        )
    if columns == 1 != expected:
        raise DataError(
            f"received has one column, as on AMP-DA's uplink, but the scenario has {expected} "
            "antennas. Set decoder=amp_da, or set scenario.sites and scenario.antennas to match."
        )
    if columns != expected:
        raise DataError(
            f"received has {columns} columns, but the scenario has {sites} access points with "
            f"{antennas} antennas ({expected}). Set scenario.antennas, scenario.sites, or "
            "scenario.rows and scenario.cols to match."
        )
    if codebook[1] != rows:
        hint = " It looks transposed." if codebook[2] == rows else ""
        raise DataError(
            f"codebook has {codebook[1]} rows, but received has {rows}.{hint} "
            "Store it as (N, U·M), with a column for each codeword."
        )
    if codebook[0] not in (1, trials):
        raise DataError(
            f"codebook has {codebook[0]} trials, but received has {trials}. "
            "Give one codebook for each trial, or a single one for all."
        )
