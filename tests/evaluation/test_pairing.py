from pathlib import Path

import pytest
import torch
from support import SMALL, SMALL_KEYS, small, table, write_run

from tumatorch import simulate
from tumatorch.cli.summaries import tabulate
from tumatorch.evaluation.points import describe
from tumatorch.evaluation.tables import collect

SITES = {"files": {"scenario.sites": "sites.csv"}}
CODEBOOK = {"files": {"scenario.codebook": "c.npy"}}
OWN = {"name": "file_mine"}


def test_a_sweep_over_a_users_file_keeps_its_key_and_pairs_within_it(cli):
    Path("mine.yaml").write_text("".join(f"{key}: {value}\n" for key, value in SMALL.items()))
    words = ["scenario=mine.yaml", "decoder=centralized,distributed", "scenario.snr_db=-25,10"]
    cli("evaluate", "-m", *words, "decoder.samples=30", "trials=3", "trace_trials=0", "out=sweep")
    tv = {
        (r["decoder"], r["scenario.snr_db"]): float(r["tv_mean"]) for r in table("sweep/table.csv")
    }
    differences = {
        r["scenario.snr_db"]: float(r["difference_mean"]) for r in table("sweep/paired.csv")
    }
    assert differences == pytest.approx(
        {snr: tv["distributed", snr] - tv["centralized", snr] for snr in ("-25", "10")}, abs=1e-8
    )


def test_files_of_one_name_and_a_targets_arguments_are_told_apart(cli):
    for folder, exponent in (("a", 3), ("b", 4)):
        Path(folder).mkdir()
        target = "_target_: tumatorch.system.path_loss.power_law, _partial_: true, cutoff: 10"
        Path(folder, "mine.yaml").write_text(f"path_loss: {{{target}, exponent: {exponent}}}")
        Path(folder, "decoder.yaml").write_text(f"samples: 20\niterations: {exponent}")
    words = ["scenario=a/mine.yaml,b/mine.yaml", "decoder=a/decoder.yaml,b/decoder.yaml"]
    cli("evaluate", "-m", *words, *SMALL_KEYS, "trials=2", "trace_trials=0", "out=sweep")
    pairs = [(r["modules.path_loss.exponent"], r["baseline"]) for r in table("sweep/paired.csv")]
    assert pairs == [("3", "decoder.iterations=3"), ("4", "decoder.iterations=3")]


@pytest.mark.parametrize(
    ("key", "first", "second", "same_blocks"),
    [
        ("scenario.zipf", {"scenario": OWN}, {"scenario": OWN | {"zipf": 1.0}}, False),
        ("scenario.of_tomorrow", {}, {"scenario": {"of_tomorrow": 1}}, False),
        ("of_tomorrow", {}, {"of_tomorrow": "digest"}, False),
        ("seed", {}, {"seed": 1}, False),
        ("device", {}, {"device": "cuda"}, False),
        ("decoder", {}, {"decoder": {"name": "amp_da"}}, False),
        (
            "modules.path_loss.name",
            {"modules": {"path_loss": {"name": "a"}}},
            {"modules": {"path_loss": {"name": "b"}}},
            False,
        ),
        (
            "scenario.sites",
            SITES | {"scenario": {"sites": [[0, 0]]}},
            SITES | {"scenario": {"sites": [[0, 1]]}},
            False,
        ),
        ("scenario.codebook", CODEBOOK | {"codebook": "a"}, CODEBOOK | {"codebook": "b"}, False),
        (
            "checkpoint",
            {"checkpoint": "a", "files": {"checkpoint": "best.ckpt"}},
            {"checkpoint": "b", "files": {"checkpoint": "best.ckpt"}},
            True,
        ),
        (
            "modules.density.start",
            {"modules": {"density": {"start": 0}}},
            {"modules": {"density": {"start": 1}}},
            True,
        ),
        ("decoder.of_tomorrow", {}, {"decoder": {"of_tomorrow": 1}}, True),
        ("decoder.seed", {"names": {"sites": ["a"]}}, {"decoder": {"seed": 1}}, True),
        ("precision", {}, {"precision": 64}, True),
        ("scenario", {}, {"scenario": OWN}, True),
    ],
)
def test_whatever_differs_is_a_column_and_only_the_same_blocks_pair(
    tmp_path, key, first, second, same_blocks
):
    write_run(tmp_path / "a", [0.1, 0.2], **first)
    write_run(tmp_path / "b", [0.2, 0.4], **second)
    results = collect(tmp_path)
    assert results.keys == [key]
    assert len({row[key] for row in results.table()}) == 2
    assert len(results.paired()) == same_blocks


@pytest.mark.parametrize("codebook", ["gaussian", "unit_norm", "binary", "dft"])
def test_both_precisions_see_the_same_blocks(codebook):
    single, double = (
        simulate(small(codebook=codebook, messages=64), 2, dtype=dtype).received
        for dtype in (torch.float32, torch.float64)
    )
    assert (single - double).abs().max() < 1e-4 * double.abs().max()


def test_pairs_from_an_earlier_table_do_not_linger(tmp_path):
    write_run(tmp_path / "a", [0.1, 0.2])
    (tmp_path / "paired.csv").write_text("stale")
    collect(tmp_path).write(tmp_path)
    assert not (tmp_path / "paired.csv").exists()


def test_a_label_has_only_the_settings_of_its_decoder(tmp_path):
    for name in ("centralized", "amp_da"):
        for samples in (10, 20):
            write_run(tmp_path / f"{name}{samples}", [0.1], (), {"name": name, "samples": samples})
    write_run(tmp_path / "own", [0.1], (), {"name": "own", "family": "own", "samples": 30})
    results = collect(tmp_path)
    assert [describe(label) for label in results.labels] == [
        "decoder=centralized decoder.samples=10",
        "decoder=centralized decoder.samples=20",
        "decoder=amp_da",
        "decoder=own",
    ]
    assert [row["decoder.samples"] for row in results.table()] == [10, 20, "", ""]
    assert not [gap for gap in results.gaps if "a mix" in gap]


def test_a_key_that_is_not_set_is_not_printed_as_a_setting(tmp_path, capsys):
    write_run(tmp_path / "a", [0.1, 0.2])
    write_run(tmp_path / "b", [0.2, 0.4], checkpoint="b", files={"checkpoint": "best.ckpt"})
    write_run(tmp_path / "c", [0.2, 0.4], checkpoint="b", files={"checkpoint": "best.ckpt"}, seed=1)
    tabulate(tmp_path)
    printed = capsys.readouterr().out
    assert "\nseed=0, no checkpoint: TV" in printed
    assert "checkpoint=best.ckpt less no checkpoint, paired" in printed
    assert collect(tmp_path).gaps[-1].endswith("Missing, among others: seed=1, no checkpoint.")
