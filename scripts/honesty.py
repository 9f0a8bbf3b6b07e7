"""Does a run warn exactly when its TV is above twice the expected one, plus 0.005?

python scripts/honesty.py [--trials 24] [--decoders joint ep] [--worlds right dead_site]

Every preset meets every wrong assumption. A cell has the TV, the expected TV and the warnings. It
is marked SILENT if a bad run did not warn, and FALSE if a run that was told the truth did.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

import tumatorch as tt
from tumatorch.decoders import config

# Long payloads do not fit in this block.
PRESETS = [name for name, keys in config.PRESETS.items() if keys.get("family") != "payload"]
TOLD = tt.Scenario(rows=1, cols=2, blocklength=128, messages=64, snr_db=-8)
World = Callable[[str, int, int], tt.Blocks]


def world(
    change: Callable[[tt.Blocks], tt.Blocks] = lambda blocks: blocks, **keys: object
) -> World:
    """Blocks of a scenario that differs by these keys, at the same noise, after a ``change``."""

    def blocks(uplink: str, trials: int, seed: int) -> tt.Blocks:
        scenario = TOLD.replace(**{"noise_power": TOLD.noise_variance} | keys)
        return change(tt.simulate(scenario, trials, seed=seed, uplink=uplink))

    return blocks


def signal(change: Callable[[torch.Tensor], torch.Tensor]) -> World:
    return world(lambda blocks: blocks.replace(received=change(blocks.received)))


def moved_sites(metres: float) -> list[list[float]]:
    turns = torch.rand(TOLD.site_count, generator=torch.Generator().manual_seed(0)) * 2 * torch.pi
    return (
        TOLD.site_positions[:, :2] + metres * torch.stack([turns.cos(), turns.sin()], -1)
    ).tolist()


WORLDS: dict[str, World] = {
    "right": world(),
    "more_users": world(users=22),
    "fewer_users": world(users=18),
    "more_messages": world(active_messages=15),
    "users_moved": world(users=[22, 18]),
    "scale_up": signal(lambda y: y * 2**0.5),
    "scale_down": signal(lambda y: y / 2**0.5),
    "more_noise": world(noise_power=4 * TOLD.noise_variance),
    "shadowing": world(shadowing_db=3),
    "sites_moved": world(sites=moved_sites(15)),
    "exponent": world(path_loss_exponent=3.3),
    "no_margin": world(margin=0, max_multiplicity=None),
    "correlated": world(channel="local_scattering"),
    "delay_spread": world(subcarriers=32, delay_spread_ns=600),
    "one_bit": world(adc_bits=1),
    "interferer": world(interferer_db=30),
    "dead_site": world(dead_sites=1),
    "gain_errors": world(gain_error_db=6),
    "late_site": signal(lambda y: torch.cat([y[..., :4].roll(1, 1), y[..., 4:]], -1)),
    "conjugated": signal(torch.conj_physical),
}


@dataclass(frozen=True)
class Cell:
    decoder: str
    world: str
    tv: float
    expected: float
    flagged: float
    findings: list[str]

    @property
    def fault(self) -> str:
        if self.tv > 2 * self.expected + 0.005:
            return "" if self.findings else "SILENT"
        return "FALSE" if self.world == "right" and (self.findings or self.flagged >= 0.05) else ""


def cells(decoders: list[str], worlds: list[str], trials: int, seed: int) -> Iterator[Cell]:
    for name in decoders:
        decoder = tt.build_decoder(TOLD, name, progress=False)
        for key in worlds:
            with warnings.catch_warnings(action="ignore"):
                try:
                    blocks = WORLDS[key](decoder.uplink, trials, seed)
                except tt.ConfigError:  # AMP-DA's uplink has no access points to impair.
                    continue
                summary = tt.evaluate(decoder, blocks=blocks).summary
            scores = (summary[key] for key in ("tv_mean", "expected_tv_mean"))
            found = [finding["name"] for finding in summary["findings"]]
            yield Cell(name, key, *scores, summary["flagged_trials"] / trials, found)  # type: ignore[call-arg]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--trials", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--decoders", nargs="*", choices=PRESETS, default=list(PRESETS))
    parser.add_argument("--worlds", nargs="*", choices=WORLDS, default=list(WORLDS))
    for cell in cells(**vars(parser.parse_args())):
        scores = f"{cell.tv:.4f} / {cell.expected:.4f}  {cell.flagged:4.0%} flagged"
        said = " ".join([*cell.findings, cell.fault])
        print(f"{cell.decoder:18}{cell.world:14}{scores}  {said}".rstrip(), flush=True)
