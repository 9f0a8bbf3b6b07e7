"""A job that has no room says so early, and names what is to blame."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import QUICK


@pytest.mark.parametrize(
    ("words", "blamed"),
    [
        ("scenario.messages=10000000", "scenario.messages (10000000)"),
        ("scenario.blocklength=65536 memory_gib=0.5", "scenario.blocklength (65536)"),
        ("decoder.samples=16000000", "decoder.samples (16000000)"),
        ("batch_size=1000000", "batch_size (1000000)"),
    ],
)
def test_memory_advice_names_only_the_key_that_was_raised(cli, words, blamed):
    assert f"one of: {blamed}." in cli("evaluate", *words.split(), fails=True)


def test_a_budget_that_is_the_only_limit_is_named(cli):
    assert "Raise memory_gib" in cli("evaluate", *QUICK, "memory_gib=0.01", fails=True)


def test_simulate_says_how_many_trials_the_disk_has_room_for(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    said = cli("simulate", *QUICK, "trials=1000", "out=run", fails=True)
    assert not list(Path("run").rglob("received"))
    fitting = re.search(r"GiB of disk.* Lower trials to (\d+)", said)[1]
    cli("simulate", *QUICK, f"trials={fitting}", "out=run")
    assert Path("run/capture.npz").stat().st_size == pytest.approx(10**6 / 2, rel=0.1)
