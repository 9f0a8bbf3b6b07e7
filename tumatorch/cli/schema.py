"""The typed config that Hydra composes, derived from the library's own dataclasses."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra

from tumatorch.decoders.config import DecoderConfig
from tumatorch.system.scenario_keys import ScenarioKeys
from tumatorch.training.config import TrainerConfig

_SIMPLE = (int, float, str, bool, int | None, float | None, str | None)


def _node(source: type) -> Any:
    """A mutable twin of a dataclass. OmegaConf has no unions, so the library checks those."""
    fields = [
        (f.name, f.type if f.type in _SIMPLE else Any, None if f.default == () else f.default)
        for f in dataclasses.fields(source)
    ]
    return dataclasses.make_dataclass(source.__name__.removesuffix("Keys"), fields)


@dataclass
class Arrays:
    """Which array of a file is which, where the file leaves that open."""

    received: Any = None
    codebook: Any = None
    multiplicities: Any = None
    sample_positions: Any = None
    axes: Any = None
    codebook_axes: Any = None
    trials_axis: str | None = None
    reversed: bool | None = None


def _headings(*roles: str) -> Any:
    return dataclasses.make_dataclass("Headings", [(role, str | None, None) for role in roles])


_Sites = _headings("x", "y", "z", "name", "crs", "layer")
_Zones = _headings("zone", "x", "y", "crs", "layer")


@dataclass
class Columns:
    """Which column of a table is which, where its headings leave that open."""

    sites: _Sites = field(default_factory=_Sites)  # type: ignore[valid-type]
    zones: _Zones = field(default_factory=_Zones)  # type: ignore[valid-type]


@dataclass
class Config:
    """The top-level keys. The manual's page on commands explains each."""

    scenario: Any = field(default_factory=_node(ScenarioKeys))
    decoder: Any = field(default_factory=_node(DecoderConfig))
    trainer: Any = field(default_factory=_node(TrainerConfig))
    arrays: Arrays = field(default_factory=Arrays)
    columns: Columns = field(default_factory=Columns)
    trials: int | None = None
    relative_error: float | None = None
    target_tv: float | None = None
    shard: int = 0
    shards: int = 1
    trace_trials: int = 1
    seed: int = 0
    device: str = "auto"
    precision: int = 32
    batch_size: int | None = None
    memory_gib: float | None = None
    compile: bool = False
    threads: int | None = None
    input: str | None = None
    out: str | None = None
    checkpoint: str | None = None
    save_channels: bool = False
    save_truth: bool = True
    format: str = "npz"
    figure: int | None = None
    progress: bool = True


ConfigStore.instance().store(name="schema", node=Config)


@contextlib.contextmanager
def session() -> Iterator[Any]:
    """Hydra on these keys. Unlike ``hydra.main``, it reads no ``sys.argv`` and hides no error."""
    with hydra.initialize_config_module("tumatorch.conf", version_base="1.3"):
        yield GlobalHydra.instance().hydra
