"""A logger's survey reads as it is, and its blanks, floors and scales mean what they should."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import ROOT, summary

import tumatorch as tt

EXAMPLE = runpy.run_path(str(ROOT / "examples/survey.py"))
FLOORS = 10 ** (np.array(EXAMPLE["FLOORS_DB"]) / 10)
OWN_FLOORS = {"gain_floor_db": "floor_db", "gain_scale_db": "floor_db"}
FILES = ("scenario.gain_map=survey.csv", "scenario.sites=receivers.csv", "scenario.rows=1")
KEYS = (*FILES, "scenario.cols=2", *(f"scenario.{key}=floor_db" for key in OWN_FLOORS))
SMALL = ("scenario.blocklength=32", "scenario.messages=16", "trials=1")
QUICK = ("decoder.samples=5", "decoder.iterations=2")


@pytest.fixture
def logged(tmp_path, monkeypatch):
    """The example's rows without their dates: second, x, y and six readings."""
    monkeypatch.chdir(tmp_path)
    EXAMPLE["write_survey"](tmp_path, steps=400)
    return np.genfromtxt("survey.csv", delimiter=",", skip_header=1)[:, 1:]


def surveyed(**keys):
    sites = tt.read_sites("receivers.csv")
    return tt.Scenario(rows=1, cols=2, sites=sites, gain_map="survey.csv", **keys)


def read(tmp_path, text):
    (tmp_path / "map.csv").write_text(text)
    return tt.read_gain_map(tmp_path / "map.csv")


def test_gains_are_the_readings_less_their_floors_and_on_their_scales(logged):
    gain_map, known = surveyed(**OWN_FLOORS).gain_map, ~np.isnan(logged[:, 3:])
    expected = (10 ** (logged[:, 3:] / 10) / FLOORS - 1).clip(min=0)
    np.testing.assert_array_equal(gain_map.positions, logged[:, 1:3])
    np.testing.assert_allclose(gain_map.gains[known], expected[known], atol=1e-9)


def test_floors_are_taken_off_once_through_every_kind_of_copy(logged):
    scenario = surveyed(**OWN_FLOORS, noise_power=1.0)
    listed = scenario.replace(gain_floor_db=np.array(EXAMPLE["FLOORS_DB"]))
    for copy in (tt.Scenario.from_dict(scenario.to_dict()), scenario.as_known(), listed):
        np.testing.assert_array_equal(copy.gain_map.gains, scenario.gain_map.gains)
    bare = scenario.replace(gain_floor_db=None, gain_scale_db=None, snr_db=0)
    np.testing.assert_array_equal(bare.gain_map.gains, surveyed().gain_map.gains)
    assert bare.gain_map != scenario.gain_map


def test_a_column_of_floors_follows_its_sites_into_another_order(logged):
    header, *rows = Path("receivers.csv").read_text().splitlines()
    Path("reversed.csv").write_text("\n".join([header, *rows[::-1]]))
    scenario = surveyed(**OWN_FLOORS)
    turned = scenario.replace(sites=tt.read_sites("reversed.csv"))
    np.testing.assert_allclose(turned.gain_map.gains[0, ::-1], scenario.gain_map.gains[0])


def test_blanks_are_filled_within_the_shadowing_of_the_truth(logged):
    law = {"path_loss_exponent": 3.5, "cutoff_distance": 5}
    world = tt.Scenario(rows=1, cols=2, sites=EXAMPLE["SITES"], **law)
    blank = np.isnan(logged[:, 3:])
    median = 10 * np.log10(world.gains(logged[:, 1:3]).numpy()) + EXAMPLE["OFFSETS_DB"]
    filled = 10 * np.log10(surveyed(gain_floor_db="floor_db").gain_map.gains[blank])
    assert np.sqrt(np.mean((filled - median[blank]) ** 2)) < 6


def test_a_receiver_that_is_mostly_blank_is_named(logged):
    logged[100:, 3] = np.nan
    header = ",".join(["second", "x", "y", *EXAMPLE["NAMES"]])
    np.savetxt("survey.csv", logged, delimiter=",", header=header, comments="")
    with pytest.warns(tt.TumaWarning, match="mostly blank for library,"):
        surveyed()


@pytest.mark.parametrize(
    "text",
    [
        "second,x,y,a,b,note\n0,90,0,-10,,ok\n5,-40,0,-20,-30,\n9,90,0,-20,-40,wet",
        "time,x,y,site,gain\n0,90,0,a,-10\n5,-40,0,a,-20\n5,-40,0,b,-30\n9,90,0,a,-20\n9,90,0,b,-40",
    ],
)
def test_repeats_are_averaged_in_power_and_keep_their_first_place(tmp_path, text):
    gain_map = read(tmp_path, text)
    assert gain_map.positions.tolist() == [[90, 0], [-40, 0]]
    np.testing.assert_allclose(gain_map.gains, [[0.055, 1e-4], [0.01, 1e-3]])


@pytest.mark.parametrize("mark", ["-inf", "-9999", "100"])
def test_a_survey_can_still_say_that_there_was_no_signal(tmp_path, mark):
    gain_map = read(tmp_path, f"second,x,y,a,b\n0,90,0,-10,{mark}\n5,-40,0,,-30")
    np.testing.assert_allclose(gain_map.gains, [[0.1, 0], [0.1, 1e-3]])


def test_a_column_that_is_unlike_gains_is_not_a_site(tmp_path):
    with pytest.warns(tt.TumaWarning, match="battery is never negative"):
        assert read(tmp_path, "x,y,battery,a,b\n90,0,97,-1,-9\n0,0,96,-9,-1").names == ["a", "b"]
    assert len(read(tmp_path, "x,y,first,second\n90,0,-1,-9\n0,0,-9,-1").names) == 2
    assert len(read(tmp_path, "x,y,Day St loss,Park loss\n90,0,70,90\n0,0,90,70").names) == 2


def test_rows_with_no_gps_fix_are_dropped(tmp_path):
    with pytest.warns(tt.TumaWarning, match=r"\(0, 0\).*line 3"):
        gain_map = read(tmp_path, "lon,lat,a\n11.5,48.1,-70\n0,0,-75\n11.501,48.1,-80")
    np.testing.assert_allclose(gain_map.gains, [[1e-7], [1e-8]])


def test_a_site_that_is_spelt_in_two_ways_is_refused(tmp_path):
    (tmp_path / "sites.csv").write_text("name,x,y\nNorth,0,40\nSouth,0,-40")
    rows = "0,30,North,-60\n0,30,South,-80\n0,-30,Nord,-80\n0,-30,South,-60"
    gain_map = read(tmp_path, f"x,y,site,gain\n{rows}")
    with pytest.raises(tt.DataError, match="Nord exactly where North"):
        tt.Scenario(rows=1, cols=1, sites=tt.read_sites(tmp_path / "sites.csv"), gain_map=gain_map)


def two_spellings(first, second):
    rows = f"0,30,{first},-60\n0,30,South,-80\n0,-30,{second},-80\n0,-30,South,-60"
    return f"x,y,site,gain\n{rows}"


@pytest.mark.parametrize("other", ["CAF\u00c9", "Cafe\u0301", "\uff23af\u00e9"])
def test_one_name_in_two_encodings_is_one_site(tmp_path, other):
    gain_map = read(tmp_path, two_spellings("Caf\u00e9", other))
    np.testing.assert_allclose(gain_map.gains, [[1e-8, 1e-6], [1e-6, 1e-8]])


def test_a_stray_full_stop_does_not_make_another_site(tmp_path):
    with pytest.raises(tt.DataError, match=r"'North\.' and 'North'"):
        read(tmp_path, two_spellings("North.", "North"))
    rows = "0,30,A+,-60\n0,30,A-,-80\n0,-30,A+,-80\n0,-30,A-,-60"
    assert read(tmp_path, f"x,y,site,gain\n{rows}").names == ["A+", "A-"]


def test_the_fit_finds_a_known_law_with_half_the_readings_under_the_floor():
    law = {"path_loss_exponent": 3.2, "cutoff_distance": 10, "shadowing_db": 6}
    offsets = np.linspace(-30, -20, 21)
    world = tt.Scenario(rows=2, cols=2, site_offsets_db=offsets, shadowing_distance=8, **law)
    places = np.random.default_rng(0).uniform(-100, 100, (1000, 2))
    gains = world.gains(places).numpy()
    floor = np.median(gains)
    survey = tt.GainMap(places, gains + floor)
    scenario = tt.Scenario(rows=2, cols=2, gain_map=survey, gain_floor_db=10 * np.log10(floor))
    fitted = scenario.with_fitted_law()
    assert fitted.path_loss_exponent == pytest.approx(3.2, abs=0.2)
    assert fitted.shadowing_db == pytest.approx(6, abs=0.3)
    assert fitted.shadowing_distance == pytest.approx(8, rel=0.25)
    assert fitted.noise_variance == scenario.noise_variance
    told, true = (one.as_known().gains(places) for one in (fitted, world))
    assert (10 * (told / true).log10()).square().mean().sqrt() < 1.2


def test_the_noise_power_and_the_snr_take_each_others_place():
    scenario = tt.Scenario(rows=1, cols=1, noise_power=1e-4)
    same = tt.Scenario(rows=1, cols=1, snr_db=scenario.snr_db)
    assert same.noise_variance == pytest.approx(1e-4)
    assert scenario.as_known().noise_variance == 1e-4
    assert scenario.replace(blocklength=64).noise_variance == 1e-4
    assert scenario.replace(snr_db=scenario.snr_db + 10).noise_variance == pytest.approx(1e-5)
    assert tt.Scenario.from_dict(scenario.to_dict()) == scenario
    with pytest.raises(tt.ConfigError, match="Give only one"):
        tt.Scenario(noise_power=1e-4, snr_db=-30)


def test_a_capture_keeps_the_floors_and_the_noise_until_a_key_changes_them(cli, logged):
    noise = "scenario.noise_power=2"
    assert "Keep one" in cli("simulate", *KEYS, noise, "scenario.snr_db=-30", fails=True)
    cli("simulate", *KEYS, *SMALL, noise, "out=made")
    cli("decode", "input=made/capture.npz", *QUICK, "out=same")
    stored = tt.Scenario.from_dict(
        {k: v for k, v in summary("same")["config"]["scenario"].items() if k != "name"}
    )
    assert (stored.noise_variance, stored.gain_map) == (2, surveyed(**OWN_FLOORS).gain_map)
    cli("decode", "input=made/capture.npz", *QUICK, "scenario.snr_db=3", "out=other")
    other = summary("other")["config"]["scenario"]
    assert (other["snr_db"], other["noise_power"]) == (3, None)


def test_the_fitted_file_serves_ground_that_the_survey_does_not_cover(cli, logged):
    cli("fit", *KEYS, "scenario.cols=4", "out=law")
    written = yaml.safe_load(Path("law/scenario.yaml").read_text())
    offsets = surveyed(**OWN_FLOORS).with_fitted_law().site_offsets_db
    assert (written["cols"], tuple(written["site_offsets_db"])) == (4, offsets)
    cli("evaluate", "scenario=law/scenario.yaml", *SMALL, *QUICK, "out=run")
    assert summary("run")["config"]["scenario"]["site_offsets_db"] == list(offsets)


@pytest.mark.parametrize(
    ("keys", "named"),
    [({"gain_floor_db": "floor"}, "are: floor_db"), ({"gain_scale_db": [1, 2]}, "2 numbers for 6")],
)
def test_levels_that_do_not_fit_the_sites_are_refused(logged, keys, named):
    with pytest.raises(tt.ConfigError, match=named):
        surveyed(**keys)
