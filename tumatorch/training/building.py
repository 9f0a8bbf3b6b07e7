"""Builds or loads a decoder, and fits it if it has a classifier that nothing has filled."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.build import assemble
from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.decoders.config import DecoderConfig, require_knowable_counts
from tumatorch.devices import resolve_device
from tumatorch.system.scenario import Scenario
from tumatorch.training.neural.classifier import ClassifierFit, needs_fit


def build_decoder(
    scenario: Scenario,
    name: str = "centralized",
    *,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
    sample_positions: Tensor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Decoder:
    """A decoder for a scenario's statistics.

    Args:
        scenario: The layout, sizes and counts. Its hot spots and popularity are never read.
        name: A preset, such as ``centralized`` or ``joint``. ``neural`` fits itself first.
        dtype: ``torch.float32`` or ``torch.float64``.
        device: Where it is put, and fitted; or ``auto``.
        sample_positions: ``(U, N_s, K_max, 2)``, in place of the decoder's own samples.
        progress: Show a bar while ``neural`` fits itself.
        settings: Any ``decoder.`` key, such as ``iterations=10``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario, "joint", iterations=5)
        >>> decoder.depth, type(decoder.decision).__name__
        (5, 'JointDecision')
    """
    require_knowable_counts(scenario, settings.get("counts"))
    config, device = DecoderConfig.named(name, **settings), resolve_device(device)
    decoder = assemble(scenario, config, dtype, sample_positions).to(device)
    if config.has_classifier:
        ClassifierFit(decoder).fit(progress=progress)
    return decoder


def load_decoder(
    path: str | os.PathLike[str],
    scenario: Scenario | None = None,
    name: str | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    **settings: Any,
) -> Decoder:
    """A saved decoder, on the CPU, with its parameters frozen.

    Args:
        path: A checkpoint.
        scenario: By default the one trained on. Its zones, sites, antennas and messages must be
            the same; SNR, blocklength and counts are free.
        name: By default the decoder saved. Any other takes just the learned prior, the front
            end and the checks.
        dtype: ``torch.float32`` or ``torch.float64``.
        settings: Any ``decoder.`` key. Modules of your own must be given again here, a whole
            ``prior``, ``network`` or subclass of ``decoder`` too. One that you give as an
            instance takes the stored weights, and is left unfrozen.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> tt.save_decoder(tt.build_decoder(scenario, "learned"), "learned.ckpt")
        >>> decoder = tt.load_decoder("learned.ckpt", scenario.replace(blocklength=128))
        >>> decoder.scenario.blocklength, any(p.requires_grad for p in decoder.parameters())
        (128, False)
    """
    checkpoint = Checkpoint.read(Path(path))
    given = [one for source in settings.values() for one in _as_list(source)]
    whole: dict[str, Any] = {
        key: settings.pop(key) for key in ("decoder", "prior", "network") if key in settings
    }
    positions = settings.pop("sample_positions", None)
    config = checkpoint.config_for(name, settings)
    decoder = checkpoint.build(
        scenario or checkpoint.own_scenario(), config, dtype, positions, whole
    )
    if not checkpoint.classifier and needs_fit(decoder):
        ClassifierFit(decoder).fit()
    callers = nn.ModuleList(one for one in given if isinstance(one, nn.Module))
    for parameter in set(decoder.parameters()) - set(callers.parameters()):
        parameter.requires_grad_(False)
    return decoder.eval()


def _as_list(source: Any) -> list[Any]:
    return list(source) if isinstance(source, list | tuple) else [source]
