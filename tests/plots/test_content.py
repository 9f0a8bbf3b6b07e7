"""What the pictures show, read from the figures as they are saved."""

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import small, write_run

from tumatorch import TumaWarning
from tumatorch.evaluation.tables import collect
from tumatorch.plots.drawing import BOUND_LABEL, Album
from tumatorch.plots.results import plot_topology
from tumatorch.plots.tv import plot_tv

pytestmark = pytest.mark.filterwarnings("error:Glyph")


@pytest.fixture
def saved(monkeypatch):
    figures, save = [], Figure.savefig

    def record(figure, *arguments, **named):
        figures.append(figure)
        save(figure, *arguments, **named)

    monkeypatch.setattr(Figure, "savefig", record)
    return figures


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.usefixtures("png_only")
def test_a_sweep_has_a_legend_in_words_and_a_bound_where_no_error_was_seen(tmp_path, saved):
    for name in ("joint", "amp_da"):
        for snr, tv in ((-20, [0.2, 0.3] * 10), (0, [0] * 20)):
            scenario = {"name": "file_mine", "snr_db": snr}
            write_run(tmp_path / f"{name}{snr}", tv, decoder={"name": name}, scenario=scenario)
    plot_tv(collect(tmp_path), Album(tmp_path))
    (axes,) = saved[0].axes
    assert {"Joint", "AMP-DA", "received SNR (dB)", BOUND_LABEL} <= texts(saved[0])
    assert axes.get_yscale() == "log"
    bounds = [line.get_xydata().tolist() for line in axes.lines if line.get_gid() == BOUND_LABEL]
    assert bounds == [[[0, pytest.approx(1 - 0.025 ** (1 / 20))]]] * 2


@pytest.mark.usefixtures("png_only")
def test_one_point_is_drawn_as_its_trials(tmp_path, saved):
    write_run(tmp_path, [0.1, 0.1, 0.2, 0.4, 0])
    plot_tv(collect(tmp_path), Album(tmp_path))
    (bars,) = saved[0].axes[0].containers
    assert [height for height in bars.datavalues if height] == [1, 2, 1, 1]


def test_a_surveyed_layout_has_its_names_and_whole_coordinates(tmp_path, saved):
    x, y = 691_000, 5_334_000
    zone = [[x, y], [x + 300, y], [x + 300, y + 200], [x, y + 200]]
    scenario = small(zones=[zone], sites=[[x, y], [x + 300, y], [x, y + 200]])
    # Of the fonts that come with matplotlib, only STIX has the arc. None has the unassigned code.
    names = {"sites": ["Αθήνα $1$", "Mast \N{ARC}", "\u0378"], "zones": ["Двор"]}
    with pytest.warns(TumaWarning, match="No installed font can draw .* says site 2"):
        plot_topology(scenario, names, None, Album(tmp_path))
    expected = {*names["sites"][:2], "site 2", "Двор", "5\N{THIN SPACE}334\N{THIN SPACE}100"}
    assert expected <= texts(saved[0])


@pytest.mark.usefixtures("png_only")
def test_a_decoder_is_level_along_a_key_that_it_does_not_have(tmp_path, saved):
    for samples, seed in ((10, 0), (20, 0), (40, 1)):
        write_run(tmp_path / str(samples), [0.1, 0.2], decoder={"samples": samples, "seed": seed})
    write_run(tmp_path / "amp_da", [0.5, 0.5], decoder={"name": "amp_da"})
    plot_tv(collect(tmp_path), Album(tmp_path))
    curves = {c.get_label(): c.lines[0].get_xydata().tolist() for c in saved[0].axes[0].containers}
    assert curves.keys() == {"Centralized, decoder seed 0", "Centralized, decoder seed 1", "AMP-DA"}
    assert curves["AMP-DA"] == [[10, 0.5], [40, 0.5]]
