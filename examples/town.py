"""A small synthetic gain map: a town whose buildings block the way. Run it to write town.npz."""

import numpy as np

import tumatorch as tt


def town(rows: int = 3, cols: int = 3, cell: float = 5.0) -> dict[str, np.ndarray]:
    """A map in Sionna RT's layout, over the default grid of zones and its access points."""
    sites = tt.Scenario(rows=rows, cols=cols).site_positions.numpy() + np.array([0, 0, 10])
    x, y = (np.arange(cell / 2, 100 * zones, cell) - 50 * zones for zones in (cols, rows))
    centres = np.stack([*np.meshgrid(x, y), np.full((len(y), len(x)), 1.5)], -1)

    def is_indoors(points: np.ndarray) -> np.ndarray:
        """Buildings of 30 m stand between streets of 20 m."""
        return (abs(points[..., :2] % 50 - 25) < 15).all(-1)

    paths = centres - sites[:, None, None]
    distance = np.linalg.norm(paths, axis=-1)
    indoors = np.mean([is_indoors(centres - part * paths) for part in np.linspace(0, 1, 32)], 0)
    # Free space at 3.5 GHz, and 0.6 dB for each metre through a building.
    loss_db = 43.3 + 20 * np.log10(distance) + 0.6 * indoors * distance
    # As from a ray tracer, nothing arrives indoors or past some loss.
    path_gain = np.where(is_indoors(centres) | (loss_db > 140), 0, 10 ** (-loss_db / 10))
    return {"path_gain": path_gain.astype(np.float32), "cell_centers": centres, "sites": sites}


if __name__ == "__main__":
    np.savez("town.npz", **town())
