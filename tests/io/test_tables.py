import csv
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CAMPUS, summary

from tumatorch import DataError, read_sites, read_zones

ROWS = list(csv.reader((CAMPUS / "sites.csv").read_text(encoding="utf-8").splitlines()))
SITES = tuple(tuple(map(float, row[1:])) for row in ROWS[1:])


@settings(max_examples=80)
@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman"]
    ),
    dialect=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(4)),
    header=st.sampled_from(["{}", "{} (m)", "{}_m", "{} [m]"]),
    case=st.sampled_from([str.lower, str.upper]),
    cell=st.sampled_from(["{}", " {} ", '"{}"']),
    title=st.sampled_from([[], ["Sites, x and y; März"], ["# exported", ""]]),
    gap=st.sampled_from([None, 0, 3]),
)
def test_every_respelling_gives_the_same_sites(
    tmp_path, encoding, dialect, newline, order, header, case, cell, title, gap
):
    delimiter, mark = dialect
    rows = [[case(header.format(name)) for name in ROWS[0]]] + [
        [c.replace(".", mark) for c in row] for row in ROWS[1:]
    ]
    lines = [delimiter.join(cell.format(row[i]) for i in order) for row in rows]
    if gap is not None:
        lines.insert(4, delimiter * gap)
    (tmp_path / "sites.csv").write_bytes(newline.join(title + lines).encode(encoding))
    assert read_sites(tmp_path / "sites.csv") == SITES


@pytest.mark.parametrize(
    ("text", "sites"),
    [
        ("x y\n  -50   0\n50 1e1\n", ((-50, 0), (50, 10))),
        ("x;y\n1.250,5;0\n−7;1 000\n", ((1250.5, 0), (-7, 1000))),
        ('x,y\n"1,250.5",0\n7,2\n', ((1250.5, 0), (7, 2))),
        ("x,y,z\n10.125,0,\n70,2,\n", ((10.125, 0), (70, 2))),
        ("x,y\n[m],[m]\n０,0\n70,2\n", ((0, 0), (70, 2))),
        ("id,x,y\n#1,0,0\n# spare\n#2,70,2\n", ((0, 0), (70, 2))),
    ],
)
def test_numbers_in_other_spellings(tmp_path, text, sites):
    (tmp_path / "sites.csv").write_text(text, encoding="utf-8")
    assert read_sites(tmp_path / "sites.csv") == sites


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("x,y\n11.97,57.68\n11.98,57.69\n", "degrees or kilometres"),
        ("x,y\n-0.15,0.1\n0.15,-0.1\n", "degrees or kilometres"),
        ("x (km),y (km)\n-15,1\n15,-1\n", "kilometres"),
        ("lat,lon\n57°41'N,11°58'E\n", "decimal degrees"),
        ("x,y\n0,0\n50,\n", "line 3: the y cell is missing"),
        ("x,y,z\n0,0,5\n50,50,\n", "line 3: the z cell is missing"),
        ("x,y,power\n0,0,5\n50,5\n", "line 3 has 2 cells"),
        ("x,y\n0,0\n50,n/a\n", "line 3: y is 'n/a'"),
        ("x,y\n0,0\n50,nan\n", "line 3"),
        ("x,y\n0,5,0,5\n", "decimal commas"),
        ("x;y\n1,250;0\n50;0\n", "ambiguous"),
        ("x;y\n10,5;0\n50.5;0\n", "mixes"),
        ("x,0,50\ny,0,50\n", "transposed"),
        ("x,y,x\n0,0,0\n", "two columns"),
        ("0,0\n50,50\n", "no header"),
        ("x,y\n", "no rows"),
        ("x,y\nkm,km\n0,0\n50,50\n", "kilometres"),
        ("id,x,y\na,0,0\nb,50,50\nTotal,50,50\n", "line 4 is a 'Total' row"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(tmp_path, text, named):
    (tmp_path / "sites.csv").write_text(text, encoding="utf-8")
    with pytest.raises(DataError, match=named):
        read_sites(tmp_path / "sites.csv")


def test_zones_keep_their_order_and_corners():
    zones = read_zones(CAMPUS / "zones.csv")
    assert [len(zone) for zone in zones] == [4, 4, 6, 4]
    assert zones[1][1] == (120, -75)


def test_sites_in_another_frame_are_refused(cli):
    Path("utm.csv").write_text("x,y\n319000,6398000\n319100,6398100\n")
    assert "one origin" in cli("evaluate", "scenario.sites=utm.csv", fails=True)


def test_a_scenario_file_works_from_any_folder_however_it_was_saved(cli):
    shutil.copytree(CAMPUS, "my site")
    text = (
        (CAMPUS / "scenario.yaml")
        .read_text()
        .replace("snr_db: -22", "SNR_dB:\t-2.2e1  # März\ncodeword_energy: 1e0")
    )
    keys = ("trials=2", "decoder.samples=10", "decoder.iterations=1")
    cli("predict", f"scenario={CAMPUS}/scenario.yaml", *keys, "out=clean")
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        Path("my site/scenario.yaml").write_text(text, encoding=encoding, newline="\r\n")
        cli("predict", "scenario=my site/scenario.yaml", *keys, f"out={encoding}")
        assert summary(encoding)["config"]["scenario"] == summary("clean")["config"]["scenario"]


def test_a_scenario_is_found_in_a_config_folder(cli):
    Path("conf/scenario").mkdir(parents=True)
    Path("conf/scenario/mine.yaml").write_text("defaults: [as_written, _self_]\nrows: 1\n")
    printed = cli("evaluate", "--config-dir", "conf", "scenario=mine", "--cfg", "job")
    assert "rows: 1" in printed
    assert "margin: 0" in printed


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("snr: 3", "Did you mean snr_db"),
        ("rows: [", "not valid YAML"),
        ("rows: 1\nrows: 2", "duplicate"),
        ("", "no settings"),
        ("snr_db: -2,5", "snr_db"),
        ("users: 020", "leading zero"),
        ("users: [20, 1:30]", "1:30"),
    ],
)
def test_a_bad_scenario_file_is_explained(cli, text, named):
    Path("mine.yaml").write_text(text)
    assert named in cli("evaluate", "scenario=mine.yaml", fails=True)
