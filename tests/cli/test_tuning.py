from pathlib import Path

import pytest
from support import QUICK, summary, table

from tumatorch.runs import folders

TUNE = ["-m", "hydra/sweeper=optuna", *QUICK, "hydra.sweeper.n_trials=4"]
SNR = "scenario.snr_db=interval(-30,-5)"


def jobs(folder):
    return {name: summary(Path(folder, name)) for name in folders.jobs_in(Path(folder))}


@pytest.mark.parametrize("command", ["evaluate", "predict", "decode"])
@pytest.mark.integration
def test_tuning_names_each_job_by_its_value_and_prints_the_best(cli, command):
    cli("simulate", *QUICK, "trials=3", "out=.")
    source = ["input=capture.npz"] if command == "decode" else []
    printed = cli(command, *TUNE, *source, SNR, "trials=3", "out=[a] ${b}")
    found = jobs("[a] ${b}")
    assert len(found) == len(table("[a] ${b}/table.csv")) == 4
    for name, job in found.items():
        assert name == f"scenario.snr_db={job['config']['scenario']['snr_db']}"
    best = min(found, key=lambda name: found[name]["tv_mean"])
    assert f"Best of 4: {best}: TV {found[best]['tv_mean']:.4g}" in printed
    told = Path("[a] ${b}/optimization_results.yaml").read_text().partition("best_value:")[2]
    assert float(told) == found[best]["tv_mean"]


@pytest.mark.integration
def test_a_repeat_resumes_the_same_jobs_and_may_add_more(cli):
    words = ["evaluate", *TUNE, SNR, "trials=2", "out=run"]
    cli(*words)
    first = jobs("run")
    assert "Best of 6" in cli(*words, "hydra.sweeper.n_trials=6")
    assert [jobs("run")[name]["resumed_trials"] for name in first] == [2] * 4
    assert "different config" in cli(*words, "seed=1", fails=True)


@pytest.mark.integration
def test_a_study_in_a_database_goes_on_where_it_stopped(cli):
    study = ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=snr"]
    words = ["evaluate", *TUNE, SNR, *study, "hydra.sweeper.n_trials=1", "trials=1", "out=run"]
    cli(*words)
    assert "Best of 2" in cli(*words)


def test_a_failed_job_is_named_and_the_search_goes_on(cli):
    words = ["evaluate", *TUNE, "scenario.users=4,99", "trials=2"]
    assert "scenario.users=99: scenario.users=99 on" in cli(*words, "out=run", fails=True)
    assert "scenario.users: 4" in Path("run/optimization_results.yaml").read_text()
    assert len(table("run/table.csv")) == 1


def test_a_training_is_tuned_for_its_validation_score(cli):
    brief = ["trainer.blocks_per_epoch=2", "trainer.validation_blocks=2", "trainer.max_epochs=1"]
    rate = "trainer.learning_rate=tag(log,interval(0.01,0.3))"
    assert "Best of 2" in cli("train", *TUNE, *brief, rate, "hydra.sweeper.n_trials=2", "out=run")
    for row in table("run/table.csv"):
        epochs = table(f"run/trainer.learning_rate={row['trainer.learning_rate']}/metrics.csv")
        assert row["validation TV"] in [epoch["val_tv"] for epoch in epochs]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["evaluate", "-m", SNR], "hydra/sweeper=optuna"),
        (["evaluate", "hydra/sweeper=optuna"], "Add -m"),
        (["evaluate", *TUNE, SNR, "hydra.sweeper.direction=maximize"], "least TV"),
        (["evaluate", *TUNE, "decoder.iterations=interval(1,9)"], "decoder.iterations"),
        (["simulate", *TUNE, SNR], "no score"),
        (["reproduce", "figure=4", "hydra/sweeper=optuna"], "Remove hydra/sweeper"),
    ],
)
def test_what_cannot_be_tuned_is_refused(cli, tmp_path, words, named):
    assert named in cli(*words, fails=True)
    assert not list(tmp_path.iterdir())


def test_a_capture_without_truth_cannot_be_tuned_on(cli):
    cli("simulate", *QUICK, "trials=1", "save_truth=false", "out=.")
    assert "no TV to tune for" in cli(
        "decode", *TUNE, SNR, "hydra.sweeper.n_trials=1", "input=capture.npz", fails=True
    )
