"""One learning curve: it is saved after every round, and goes on from where it stopped."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from tqdm import trange

import tumatorch as tt

from .federation import Federation, State
from .tasks import Task
from .uplink import Uplink

ERROR_FREE, PRIOR = "error_free", "+prior"
DECODERS = ("ep", "joint", "centralized", "amp_da")


@dataclass(frozen=True)
class Link:
    """How the updates are summed.

    Attributes:
        name: ``error_free`` or a decoder. With ``+prior``, it is told the popular centres.
        phase_error: AMP-DA's largest, in degrees.
    """

    name: str = ERROR_FREE
    snr_db: float = math.inf
    phase_error: float = 0.0

    @property
    def decoder(self) -> str:
        return self.name.removesuffix(PRIOR)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.phase_error:g}°)" if self.decoder == "amp_da" else self.name

    @property
    def stem(self) -> str:
        snr = "" if self.name == ERROR_FREE else f"_{self.snr_db:g}dB"
        return self.name + snr + (f"_{self.phase_error:g}deg" if self.decoder == "amp_da" else "")

    def uplink(self, task: Task) -> Uplink:
        phase = math.radians(self.phase_error)
        scenario = task.scenario.replace(snr_db=self.snr_db, phase_max=phase)
        return Uplink(scenario, self.decoder, **task.decoders.get(self.decoder, {}))


def train(federation: Federation, link: Link, rounds: int, folder: Path) -> State:
    """The state after at least so many rounds. Those already in the folder are not run again."""
    path = folder / f"{link.stem}_seed{federation.seed}.safetensors"
    settings = _settings(federation, link)
    state = _load(path, settings) if path.exists() else federation.start()
    if (done := len(state.history)) >= rounds:
        return state
    uplink = None if link.name == ERROR_FREE else link.uplink(federation.task)
    progress = trange(done, rounds, initial=done, total=rounds, desc=path.stem, unit="round")
    for _ in progress:
        federation.advance(state, uplink, use_prior=link.name.endswith(PRIOR))
        _save(state, path, settings)
        progress.set_postfix_str(f"accuracy {state.history[-1, 0]:.1f} %", refresh=False)
    return state


def _settings(federation: Federation, link: Link) -> dict[str, str]:
    """What a curve depends on, beyond its file's name."""
    task, sets = federation.task, (federation.train, federation.test)
    values = vars(task) | {
        "rounds": None,
        "scenario": task.scenario.to_dict(),
        "decoders": task.decoders.get(link.decoder),
        "images": [images.checksum() for images in sets],
    }
    return {key: json.dumps(value) for key, value in values.items()}


def _save(state: State, path: Path, settings: dict[str, str]) -> None:
    # A kill can leave half of this file, but never half of the one that it replaces.
    partial = path.with_suffix(".partial")
    save_file({key: value.contiguous() for key, value in vars(state).items()}, partial, settings)
    partial.replace(path)


def _load(path: Path, settings: dict[str, str]) -> State:
    try:
        with safe_open(path, "pt") as file:
            stored, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise tt.DataError(f"{path} is damaged. Delete it to run that curve again.") from error
    if changed := [key for key in settings if stored.get(key) != settings[key]]:
        raise tt.ConfigError(
            f"{path} was run with other settings ({', '.join(changed)}). Choose another --out."
        )
    return State(**tensors)
