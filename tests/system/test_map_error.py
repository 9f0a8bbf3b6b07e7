"""How far users stray from a survey, found from the survey alone."""

import math

import numpy as np
import pytest
import torch

import tumatorch as tt
from tumatorch.system.known_channel import ImaginedUplink
from tumatorch.system.map_error import MapError, map_error_of
from tumatorch.training.neural.classifier import ClassifierFit

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")

SITES = [[x, y] for x in (-60, 0, 60) for y in (-60, 60)]
SMALL = {"rows": 1, "cols": 1, "sites": SITES, "messages": 32, "blocklength": 64, "snr_db": 20}


def surveyed(positions, gains):
    return tt.Scenario(**SMALL, gain_map=tt.GainMap(positions, gains)).as_known()


def walks(common_db=3.0, own_db=4.0):
    """Each spot's 8 readings are alike, and two spots differ by these deviations."""
    rng = np.random.default_rng(0)
    spots = rng.uniform(-48, 48, (400, 1, 2))
    positions = spots + np.linspace(0, 0.2, 8)[:, None]
    levels = common_db * rng.standard_normal((400, 1)) + own_db * rng.standard_normal((400, 6))
    return positions.reshape(-1, 2), 1e-4 * 10 ** (levels.repeat(8, 0) / math.sqrt(2) / 10)


def test_auto_finds_both_deviations_though_neighbours_on_a_walk_are_alike():
    error = map_error_of(surveyed(*walks()), "auto")
    assert (error.common_db, error.own_db) == pytest.approx((3, 4), rel=0.15)


def test_the_order_of_the_rows_plays_no_part():
    positions, gains = walks()
    order = np.random.default_rng(1).permutation(len(gains))
    shuffled = surveyed(positions[order], gains[order])
    assert map_error_of(shuffled, "auto") == map_error_of(surveyed(positions, gains), "auto")


@pytest.mark.parametrize("floor", [0, 1e-12])
def test_gains_at_a_floor_are_left_out(floor):
    positions, gains = walks()
    gains[np.random.default_rng(1).random(gains.shape) < 0.3] = floor
    error = map_error_of(surveyed(positions, gains), "auto")
    assert (error.common_db, error.own_db) == pytest.approx((3, 4), rel=0.15)


def test_a_grid_and_a_path_loss_have_no_error():
    cells = np.stack(np.meshgrid(*[np.linspace(-48, 48, 20)] * 2), -1).reshape(-1, 2)
    assert not map_error_of(surveyed(cells, walks()[1][::8]), "auto")
    assert not map_error_of(tt.Scenario(**SMALL), "auto")


def test_a_survey_of_two_places_gives_a_finite_error():
    error = map_error_of(surveyed([[-20, 0], [20, 0]], [[1e-3] * 6, [1e-4] * 6]), "auto")
    assert math.isfinite(error.common_db + error.own_db)


def everyone_together(generator):
    return torch.zeros(4, 2), torch.tensor([0, 0, 1, 2])


@pytest.mark.parametrize("keys", [{}, {"traffic": everyone_together}])
def test_a_classifier_is_fitted_to_users_who_stray_by_the_total_deviation(keys):
    scenario = tt.Scenario(**SMALL, **keys, path_loss_exponent=0)
    fit = ClassifierFit(tt.build_decoder(scenario, "neural", fit_steps=0, map_error_db=5))
    levels = 10 * fit.told_senders(np.random.default_rng(0)).gains.log10()
    assert levels.std() == pytest.approx(5, rel=0.05)


def test_pilots_stray_too():
    def channels(error):
        uplink = ImaginedUplink(
            tt.Scenario(**SMALL), error, np.random.default_rng(0), torch.ones(1)
        )
        return uplink(range(8)).fading.abs()

    levels = 20 * (channels(MapError(3, 4)) / channels(MapError())).log10()
    assert levels.std() == pytest.approx(5, rel=0.15)
