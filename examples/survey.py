"""Write a small synthetic survey, as a logger would: survey.csv and receivers.csv."""

from pathlib import Path

import numpy as np

import tumatorch as tt

NAMES = ("library", "gym", "tower", "clinic", "depot", "hall")
SITES = ((-90, -40), (-80, 45), (0, -10), (10, 50), (85, -45), (90, 35))
OFFSETS_DB = (-32, -40, -28, -35, -38, -30)
FLOORS_DB = (-90, -96, -84, -92, -95, -88)


def write_survey(folder: Path, steps: int = 1500, seed: int = 0) -> None:
    """A walk over two zones, under an exponent of 3.5 and shadowing of 6 dB over 20 m."""
    rng = np.random.default_rng(seed)
    law = {"path_loss_exponent": 3.5, "cutoff_distance": 5, "site_offsets_db": OFFSETS_DB}
    shadows = {"shadowing_db": 6, "shadowing_distance": 20, "layout_seed": seed}
    world = tt.Scenario(rows=1, cols=2, sites=SITES, **law, **shadows)
    turns = np.linspace(0, 2 * np.pi, steps)[:, None]
    walk = (95, 45) * np.sin(turns * (5, 8)) + rng.normal(0, 0.5, (steps, 2))
    readings = 10 * np.log10(world.gains(walk).numpy() + 10 ** (np.array(FLOORS_DB) / 10))
    cells = np.char.mod("%.2f", np.column_stack([walk, readings]))
    cells[steps // 5 : steps // 3, 3] = ""  # The gym's receiver was off for a while.
    rows = [f"2024-05-01,{2 * step},{','.join(row)}" for step, row in enumerate(cells)]
    (folder / "survey.csv").write_text("\n".join([f"day,second,x,y,{','.join(NAMES)}", *rows]))
    receivers = zip(NAMES, SITES, FLOORS_DB, strict=True)
    rows = [f"{name},{x},{y},{floor}" for name, (x, y), floor in receivers]
    (folder / "receivers.csv").write_text("\n".join(["name,x,y,floor_db", *rows]))


if __name__ == "__main__":
    write_survey(Path())
