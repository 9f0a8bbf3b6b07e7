"""One iteration of multisource AMP."""

import difflib
import inspect
from collections.abc import Callable, Collection
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._names import LAYER_SCALARS
from tumatorch._records import Record
from tumatorch._tensors import column_powers
from tumatorch.errors import ConfigError, warn
from tumatorch.nn.atoms import Atoms, split_groups
from tumatorch.nn.autograd import index_arguments
from tumatorch.nn.base import Module, library_class, replaces
from tumatorch.nn.denoiser import Denoised, PosteriorMeanDenoiser
from tumatorch.nn.measurement import Measurement
from tumatorch.system.codebooks import Codebook
from tumatorch.system.reach import ZonalCodebook
from tumatorch.system.tiles import Tiling

STEPS = ("forward", "initial_state", "noise_level", "correlate", "denoise", "onsager", "damp")
# What the layers of this thread are working on. A step such as `noise_level` is not given the
# state, and reads `noise_variance` and `tiling` from here.
running: ContextVar[Measurement | None] = ContextVar("running", default=None)


@dataclass(frozen=True, eq=False)
class AMPState(Record):
    r"""What one layer hands to the next. Change a field with ``state.replace(channels=...)``.

    To carry more, subclass it as a ``@dataclass(frozen=True, eq=False)``, and return that from
    ``initial_state``. The added fields pass through every built-in step.

    Attributes:
        channels: ``X``, ``(trials, U * M, F)``.
        residual: ``Z``, ``(trials, N, F)``.
        effective: ``R``, ``(trials, U * M, F)``, which this layer denoised.
        noise: :math:`\tau`, ``(trials, B)``, the variance that it took ``R - X`` to have; or
            ``(trials, U * M, B)``, with one for each row.
        posterior: ``(trials, G, U, M, K + 1)``, each group's, if the denoiser has one.
        measurement: Inside a network, what the layers work on, in their own units.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks, decoder = tt.simulate(scenario), tt.build_decoder(scenario, iterations=3)
        >>> state = decoder.network(blocks.received, blocks.codebook, decoder.prior())
        >>> state.residual.shape, state.noise.shape
        (torch.Size([1, 64, 32]), torch.Size([1, 8]))
    """

    channels: Tensor
    residual: Tensor
    effective: Tensor
    noise: Tensor
    posterior: Tensor | None = None
    measurement: Measurement | None = field(default=None, kw_only=True, repr=False)


@dataclass(frozen=True, eq=False)
class SlotState(AMPState):
    """The state of an OFDM slot: the means over its tiles, and the residual of the whole slot.

    Attributes:
        tiles: The state of each tile, with an axis of ``L`` tiles after the trials.
    """

    tiles: AMPState = field(kw_only=True)

    @classmethod
    def of(cls, state: AMPState, tiling: Tiling) -> "SlotState":
        """Build it from a layer's state, in which each tile is a trial."""
        held = {name: x for name, x in vars(state).items() if isinstance(x, Tensor)}
        own = {name: x for name, x in held.items() if x.shape[:1] == state.noise.shape[:1]}
        tiles = state.replace(**{name: tiling.by_trial(x) for name, x in own.items()})
        means = {name: getattr(tiles, name).mean(1) for name in ("channels", "effective", "noise")}
        posterior = None if tiles.posterior is None else tiles.posterior[:, 0]
        residual = tiling.joined(tiles.residual)
        return cls(**means, residual=residual, posterior=posterior, tiles=tiles)


class AMPLayer(Module):
    r"""One iteration, run by each of ``G`` groups of access points on its own antennas.

    $$R = C^H Z + X, \qquad X' = \eta(R; \tau), \qquad Z' = Y - C X' + Z J / N$$

    A subclass may replace ``forward``, or just one of the steps that it calls.

    Args:
        denoiser: Maps ``(effective, noise, atoms)`` to a :class:`Denoised`. If its ``forward``
            has an argument ``index``, it is told the layer's.
        antennas: ``A``.
        noise_floor: The least :math:`\tau`, which keeps an all-zero signal finite.
        trainable: Which of ``damping``, ``noise_scale`` and ``onsager_scale`` to learn. Each is
            stored as its offset from the paper's value, the scales as logarithms.
        depth: How many values each has: one for each iteration that this layer runs, or 1.
        noise_variance: See :attr:`noise_variance`. A layer in a decoder needs none.

    Attributes:
        needs_gaussian_codebook: An awkward codebook is whitened and normalised for it. That suits
            AMP, but not every algorithm. A class that replaces ``correlate`` and does not set
            this gets the codebook as it is.
        needs_fixed_codebook: Its weights are for one codebook, so training sends from just one.
        uses_covariance: It calls ``codebook.covariance``, which a decoder then speeds up.
        overfits: With more codewords than symbols, its τ is not the variance of a row's error,
            so the checks that rely on that are skipped.
        works_by_zone: Under ``decoder.reach``, its cost grows only with the area. Other layers, and
            all of your own, see every access point, with gains of zero out of reach.
        tile_tolerance: The default of ``decoder.tolerance`` on an OFDM slot, unless the layers
            have parameters. Tiles give many looks at each row, so AMP converges in about four.

    Examples:
        >>> class Wary(tt.nn.AMPLayer):
        ...     def noise_level(self, residual, index):
        ...         return 1.2 * super().noise_level(residual, index)
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> tt.evaluate(tt.build_decoder(scenario, layer=Wary), trials=2).tv_mean < 0.25
        True
    """

    needs_gaussian_codebook = True
    needs_fixed_codebook = False
    uses_covariance = False
    overfits = False
    works_by_zone = True
    tile_tolerance: float | None = 0.2
    __call__: Callable[..., AMPState]

    def __init__(
        self,
        denoiser: nn.Module,
        antennas: int,
        noise_floor: float = 1e-30,
        trainable: Collection[str] = (),
        depth: int = 1,
        *,
        noise_variance: float | None = None,
    ) -> None:
        super().__init__()
        for name in trainable:
            require_choice("trainable", name, LAYER_SCALARS)
        _warn_of_misspelt_steps(self)
        self.denoiser, self.antennas, self.noise_floor = denoiser, antennas, noise_floor
        self._given_variance = noise_variance
        self.nominal_variance: float | None = None  # A decoder sets it once, as it is built.
        self.scalars = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(depth)) for name in LAYER_SCALARS if name in trainable}
        )

    @property
    def noise_variance(self) -> float:
        r""":math:`\sigma^2 / E`, the noise in this layer's units, as one number.

        ``state.measurement.noise`` has it for each trial and access point.
        """
        if self._given_variance is not None:
            return self._given_variance
        measurement, nominal = _running_measurement(), self.nominal_variance
        if measurement and measurement.noise is not None and not measurement.noise.is_meta:
            noise = measurement.noise.detach()
            # The scenario's own value has more digits than the tensor.
            is_nominal = nominal is not None and bool((noise == nominal).all())
            nominal = nominal if is_nominal else float(noise.mean())
        if nominal is None:
            raise ConfigError(
                f"{type(self).__name__} has no noise_variance yet. Read it in a step, where its "
                "decoder has set it, or pass scenario.noise_variance / scenario.codeword_energy."
            )
        return nominal

    @noise_variance.setter
    def noise_variance(self, variance: float) -> None:
        self._given_variance = variance

    @property
    def tiling(self) -> Tiling | None:
        """The tiles of the OFDM slot that this layer is decoding, or ``None``."""
        measurement = _running_measurement()
        return measurement.assumed.tiling if measurement else None

    def receiver_noise(self, state: AMPState) -> Tensor:
        r""":math:`\sigma^2 / E` at each access point, ``(trials or 1, B or 1)``."""
        measured = state.measurement.noise if state.measurement else None
        if measured is None or self._given_variance is not None:
            return state.noise.new_full((1, 1), self.noise_variance)
        return measured

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Iteration ``index`` on ``received`` ``(trials, N, F)``, under ``atoms.grouped(size)``."""
        noise = self.noise_level(state.residual, index)
        sites = received.shape[-1] // self.antennas
        if tuple(noise.shape[1:]) not in ((sites,), (state.channels.shape[1], sites)):
            raise ConfigError(
                f"{type(self).__name__}.noise_level returned shape {tuple(noise.shape)}. It must "
                f"return (trials, access points) = {len(received), sites}, or (trials, U·M, B)."
            )
        effective = self.correlate(state.residual, codebook, index) + state.channels
        denoised = self.denoise(effective, noise := atoms.copies(noise), atoms, index)
        correction = self._correction(state.residual, denoised.jacobian, codebook, index)
        new = state.replace(
            channels=denoised.mean,
            residual=received - codebook.superpose(denoised.mean) + correction,
            effective=effective,
            noise=noise,
            posterior=denoised.posterior,
        )
        return self.damp(new, state, index)

    def initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> AMPState:
        """The state before the first layer: ``X = 0`` and ``Z = Y``."""
        noise = atoms.copies(residual_variance(received, self.antennas))
        shape = (len(received), codebook.shape[-1], noise.shape[-1] * self.antennas)
        return AMPState(nothing := received.new_zeros(shape), received, nothing, noise)

    def noise_level(self, residual: Tensor, index: int) -> Tensor:
        r""":math:`\tau` ``(trials, B)``, from the residual ``(trials, N, F)``."""
        noise = residual_variance(residual, self.antennas).clamp(min=self.noise_floor)
        return self.scaled(noise, "noise_scale", index)

    def correlate(self, residual: Tensor, codebook: Codebook, index: int) -> Tensor:
        """The matched filter's output :math:`C^H Z`, ``(trials, U * M, F)``."""
        return codebook.correlate(residual)

    def denoise(self, effective: Tensor, noise: Tensor, atoms: Atoms, index: int) -> Denoised:
        r""":math:`\eta` of ``(trials, U * M, F)``, each group alone; the mean has that shape."""
        groups, zones = atoms.gains.shape[:2]
        rows = split_groups(effective.unflatten(1, (zones, -1)), groups)
        if noise.ndim == effective.ndim:
            noise = split_groups(noise.unflatten(1, (zones, -1)), groups)
        else:
            noise = noise.unflatten(-1, (groups, -1))
        denoised = self.denoiser(rows, noise, atoms, **index_arguments(self.denoiser, index))
        if not isinstance(denoised, Denoised):
            raise ConfigError("The denoiser gave no Denoised. Wrap it in tt.nn.AutogradDenoiser.")
        slopes = denoised.slopes
        return denoised.replace(
            mean=denoised.mean.movedim(1, 3).reshape(effective.shape),
            jacobian=denoised.jacobian.flatten(1, -3),
            slopes=None if slopes is None else slopes.movedim(1, 3).flatten(-2).flatten(1, 2),
        )

    def onsager(self, residual: Tensor, jacobian: Tensor, index: int) -> Tensor:
        """``Z J / N``, which keeps ``R - X`` Gaussian, with ``J`` ``(trials, G, F/G, F/G)``."""
        jacobian = self.scaled(jacobian, "onsager_scale", index)
        return mix_antennas(residual, jacobian / residual.shape[1])

    def damp(self, new: AMPState, old: AMPState, index: int) -> AMPState:
        """Keep a learned share of the last ``X`` and ``Z``."""
        if "damping" not in self.scalars:
            return new
        kept = self._scalar("damping", index)
        return new.replace(
            channels=new.channels + kept * (old.channels - new.channels),
            residual=new.residual + kept * (old.residual - new.residual),
        )

    def scaled(self, value: Tensor, name: str, index: int) -> Tensor:
        """``value`` times the learned scale ``name`` of iteration ``index``, if there is one."""
        return value * self._scalar(name, index).exp() if name in self.scalars else value

    def untrained(self) -> "AMPLayer":
        """The library's layer of this kind, with the paper's denoiser and nothing to learn."""
        layer: AMPLayer = library_class(self)(
            self._stock_denoiser(), self.antennas, self.noise_floor
        )
        return layer

    def _correction(
        self, residual: Tensor, jacobian: Tensor, codebook: Codebook, index: int
    ) -> Tensor:
        """The Onsager term. Under a reach it is a sum over zones, each at its own antennas."""
        if not isinstance(codebook, ZonalCodebook):
            return self.onsager(residual, jacobian, index)
        if jacobian.shape[-1] == 1:
            return self.onsager(residual, codebook.reach.pooled(jacobian, 1), index)
        scaled = self.scaled(jacobian, "onsager_scale", index) / residual.shape[1]
        return codebook.mixed(residual, scaled)

    def _stock_denoiser(self) -> PosteriorMeanDenoiser:
        return PosteriorMeanDenoiser(getattr(self.denoiser, "onsager", "full"))

    def _arguments(self) -> dict[str, Any]:
        return {
            "denoiser": self.denoiser,
            "antennas": self.antennas,
            "noise_floor": self.noise_floor,
            "trainable": list(self.scalars),
            "depth": max(map(len, self.scalars.values()), default=1),
            "noise_variance": self._given_variance,
        }

    def _scalar(self, name: str, index: int) -> Tensor:
        values: Tensor = self.scalars[name]
        return values[min(index, len(values) - 1)]


def wants_whitening(layer: AMPLayer) -> bool:
    """Whether to whiten for a layer. By default, not for one with its own ``correlate``."""
    is_default = not replaces(layer, "needs_gaussian_codebook")
    return layer.needs_gaussian_codebook and not (is_default and replaces(layer, "correlate"))


def _running_measurement() -> Measurement | None:
    return None if torch.compiler.is_compiling() else running.get()


def _warn_of_misspelt_steps(layer: AMPLayer) -> None:
    """Point out a method that has nearly a step's name and exactly its arguments.

    In a class that replaces no step, nothing would call it, so either of the two is enough.
    """
    kind, base = type(layer), library_class(layer)
    unreplaced = [step for step in STEPS if not replaces(layer, step)]
    for name in (name for name in dir(kind) if not hasattr(base, name) and name[0] != "_"):
        if inspect.isfunction(method := getattr(kind, name)):
            near = difflib.get_close_matches(name.lower(), unreplaced, 1, 0.7)
            alike = [s for s in unreplaced if _parameters(getattr(base, s)) == _parameters(method)]
            steps = near + alike if len(unreplaced) == len(STEPS) else {*near} & {*alike}
            for step in list(steps)[:1]:
                warn(
                    f"{kind.__name__}.{name} is never called. Did you mean {step}? "
                    f"The steps of a layer are: {', '.join(STEPS)}."
                )


def _parameters(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)


def residual_variance(residual: Tensor, antennas: int) -> Tensor:
    r"""Effective noise variance at each access point, :math:`\lVert Z_b \rVert_F^2 / (N A)`.

    Args:
        residual: ``(..., N, B * A)``, complex.
        antennas: ``A``, antennas per access point.

    Returns:
        ``(..., B)``, real.
    """
    return column_powers(residual).unflatten(-1, (-1, antennas)).mean(-1)


def mix_antennas(signal: Tensor, matrices: Tensor) -> Tensor:
    """``(trials, n, F)`` times a block-diagonal matrix, given as ``(trials, G, F/G, F/G)``."""
    if matrices.shape[-1] == 1:
        return signal * matrices.flatten(1)[:, None]
    by_group = signal.unflatten(-1, (matrices.shape[1], -1)).transpose(1, 2)
    return (by_group @ matrices).transpose(1, 2).flatten(-2)


def noise_by_site(noise: Tensor) -> Tensor:
    """One variance for each access point, ``(trials, B)``: the geometric mean over any rows."""
    return noise if noise.ndim == 2 else noise.log().mean(tuple(range(1, noise.ndim - 1))).exp()
