import itertools

import numpy as np
import pytest
from scipy import stats
from support import QUICK, summary, table

from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.trials import Plan

# The TV of a trial that has an error.
SIZES = {
    "one miscount": lambda random, shape: np.full(shape, 1 / 180),
    "several miscounts": lambda random, shape: random.geometric(0.5, shape) / 40,
    "a heavy tail": lambda random, shape: random.lognormal(-4, 1, shape).clip(max=1),
    "failures": lambda random, shape: random.uniform(0.5, 1, shape),
    "one in ten fails": lambda random, shape: np.where(random.random(shape) < 0.1, 0.5, 0.01),
}
FLAWLESS = [*QUICK, "scenario.users=1", "scenario.active_messages=1", "scenario.rows=1"]
FLAWLESS += ["scenario.cols=1", "scenario.snr_db=10", "decoder.max_multiplicity=1", "trials=12"]


def coverage(law, trials, expected_errors, positive=1.0, runs=400):
    """How often the interval holds the mean. With ``positive`` below 1, of differences."""
    random, shape, chance = np.random.default_rng(2), (runs, trials), expected_errors / trials
    truth = chance * SIZES[law](random, 400_000).mean() * (2 * positive - 1)
    signs = np.where(random.random(shape) < positive, 1, -1)
    samples = SIZES[law](random, shape) * (random.random(shape) < chance) * signs
    low, high = np.array([Mean.of(run, 0 if positive == 1 else -1).interval for run in samples]).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("law", SIZES)
@pytest.mark.parametrize("positive", [1.0, 0.8])
@pytest.mark.parametrize("expected_errors", [0.5, 2, 6])
def test_intervals_cover_when_errors_are_few(law, positive, expected_errors):
    assert coverage(law, 200, expected_errors, positive, runs=150) >= 0.94


@pytest.mark.slow
@pytest.mark.parametrize("law", SIZES)
def test_coverage_from_rare_errors_to_common_ones(law):
    """Run with ``-s`` for the manual's figures."""
    for trials, errors in itertools.product((20, 200, 1000), (0.5, 2, 5, 10, 20, 30)):
        if errors <= trials:
            covered = min(coverage(law, trials, errors, side, runs=1000) for side in (1.0, 0.8))
            print(f"{law}, {errors} errors in {trials} trials: {covered:.3f}")
            assert errors > 5 or covered >= 0.94


@pytest.mark.parametrize("errors", [0, 1, 5])
def test_total_failures_get_about_the_exact_binomial_interval(errors):
    exact = stats.binomtest(errors, 100).proportion_ci()
    assert Mean.of([1] * errors + [0] * (100 - errors)).interval == pytest.approx(
        tuple(exact), rel=0.01
    )


@pytest.mark.parametrize("value", [0, 0.1, 1])
def test_trials_that_all_agree_leave_room_for_one_that_does_not(value):
    chance = 1 - 0.025 ** (1 / 10)
    expected = (value * (1 - chance), value + (1 - value) * chance)
    assert Mean.of([value] * 10).interval == pytest.approx(expected)


@pytest.mark.parametrize("trials", [5, 20, 1000])
def test_an_ordinary_run_keeps_students_interval(trials):
    tv = np.random.default_rng(0).poisson(15, trials) / 180
    student = stats.t.interval(0.95, trials - 1, tv.mean(), stats.sem(tv))
    assert Mean.of(tv).interval == pytest.approx(student, abs=0.05 * stats.sem(tv))


def as_rows(tvs):
    return {trial: {"tv": tv} for trial, tv in enumerate(tvs)}


@pytest.mark.parametrize("run_length", [20, 512])
def test_an_interval_covers_when_trials_depend_on_each_other(run_length):
    random, covered = np.random.default_rng(0), []
    for _ in range(100):
        tvs = 0.2 + np.repeat(random.normal(0, 0.03, 20), 10) + random.normal(0, 0.01, 200)
        rows = [{"tv": tv, "run": trial // run_length} for trial, tv in enumerate(tvs)]
        low, high = Mean.of_rows(rows).interval
        covered.append(low <= 0.2 <= high)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("trials", [2, 3, 5])
def test_a_paired_interval_covers_with_very_few_trials(trials):
    """The second decoder gains a little on most blocks, and loses much on one in five."""
    random, shape = np.random.default_rng(0), (200, trials)
    first = random.normal(0.1, 0.01, shape)
    second = first + random.normal(np.where(random.random(shape) < 0.2, 0.03, -0.02), 0.001)
    runs = ([as_rows(tv) for tv in run] for run in zip(first, second, strict=True))
    low, high = np.array([Mean.paired(*run).interval for run in runs]).T
    assert np.mean((low <= -0.01) & (high >= -0.01)) >= 0.95


@pytest.mark.parametrize("trials", [10, 20])
def test_a_clear_gain_shows_in_ten_trials_and_twenty_need_no_allowance(trials):
    first, gain = np.random.default_rng(0).normal([0.1, 0.02], [0.01, 0.001], (trials, 2)).T
    paired = Mean.paired(as_rows(first), as_rows(first - gain))
    assert paired.interval[1] < 0
    assert (paired.interval == pytest.approx(Mean.of(-gain, -1).interval)) == (trials == 20)


@pytest.mark.parametrize(("errors", "stops"), [(0, False), (3, False), (29, False), (30, True)])
def test_relative_error_does_not_stop_on_a_few_errors(errors, stops):
    rows = [{"tv": 0.1}] * errors + [{"tv": 0.0}] * 200
    assert Plan(1000, relative_error=0.7).is_precise(rows) == stops


def test_a_run_with_no_error_says_so_and_gives_a_bound(cli):
    bound = pytest.approx(1 - 0.025 ** (1 / 12))
    printed = cli("evaluate", "-m", *FLAWLESS, "decoder=centralized,distributed", "out=sweep")
    assert "no error seen in 12 trials" in printed
    assert "no difference seen in 12 trials" in printed
    assert [float(row["tv_high"]) for row in table("sweep/table.csv")] == [bound] * 2
    (paired,) = table("sweep/paired.csv")
    assert -float(paired["difference_low"]) == float(paired["difference_high"]) == bound

    cli("simulate", *FLAWLESS, "out=blocks")
    for command, *words in (["predict"], ["decode", "input=blocks/capture.npz"]):
        assert "no error seen" in cli(command, *FLAWLESS, *words, f"out={command}")
        assert (summary(command)["tv_high"], summary(command)["error_trials"]) == (bound, 0)
