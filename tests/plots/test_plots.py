import pytest
from support import QUICK, small, table

from tumatorch import build_decoder, save_decoder
from tumatorch.io.files import write_table


def pictures(folder):
    assert {path.stem for path in folder.glob("*.pdf")} == {
        path.stem for path in folder.glob("*.png")
    }
    return {path.stem for path in folder.glob("*.png")}


@pytest.mark.integration
def test_a_run_is_drawn_in_full(cli, tmp_path):
    cli("evaluate", *QUICK, "trials=3", "out=run")
    assert "warning" not in cli("plot", "input=run", "out=pictures")
    assert pictures(tmp_path / "pictures") == {"tv", "topology", "type", "layers", "roc"}


@pytest.mark.usefixtures("png_only")
def test_a_mixed_folder_says_what_it_lacks(cli):
    cli("evaluate", *QUICK, "trials=2", "out=all/a")
    cli("evaluate", *QUICK, "trials=2", "scenario.snr_db=0", "decoder=distributed", "out=all/b")
    cli("simulate", *QUICK, "out=all/c")
    printed = cli("plot", "input=all")
    assert "scenario.snr_db=0 decoder=centralized" in printed
    assert "holds a simulate run" in printed
    assert list(table("all/table.csv")[0])[:3] == ["scenario.snr_db", "decoder", "trials"]


@pytest.mark.parametrize(("figure", "points"), [(3, 1), (4, 12), (5, 14)])
@pytest.mark.integration
def test_reproduce_draws_and_tabulates_each_figure(cli, tmp_path, figure, points):
    keys = [key for key in QUICK if "snr" not in key]
    cli("reproduce", f"figure={figure}", *keys, "trials=2", "out=run")
    assert pictures(tmp_path / "run") == {f"figure{figure}"}
    assert len(table("run/table.csv")) == points


@pytest.mark.usefixtures("png_only")
def test_a_label_is_never_a_formula_or_mathematics(cli, tmp_path):
    write_table(tmp_path / "t.csv", [{"label": "=1+1", "number": -3.0}])
    assert table("t.csv") == [{"label": "'=1+1", "number": "-3"}]
    for name in ("=a$^$.ckpt", "b.ckpt"):
        save_decoder(build_decoder(small(), "learned", samples=30, iterations=3), tmp_path / name)
    cli("evaluate", "-m", *QUICK, "checkpoint==a$^$.ckpt,b.ckpt", "trials=2", "out=sweep")
    cli("plot", "input=sweep")
    assert table("sweep/table.csv")[0]["checkpoint"] == "'=a$^$.ckpt"


@pytest.mark.integration
def test_predictions_are_swept_extended_and_drawn(cli, tmp_path):
    for values in ("-20,-15", "-10"):
        cli("predict", "-m", *QUICK, f"scenario.snr_db={values}", "trials=20", "out=sweep")
    assert [row["scenario.snr_db"] for row in table("sweep/table.csv")] == ["-20", "-15", "-10"]
    cli("plot", "-m", "input=sweep,sweep/scenario.snr_db=-10")
    assert pictures(tmp_path / "sweep") == {"tv"}
    assert "layers" in pictures(tmp_path / "sweep" / "scenario.snr_db=-10")
