"""Lengths come out in true metres, in whatever system a file states them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import tumatorch as tt

pyproj, rasterio = map(pytest.importorskip, ("pyproj", "rasterio"))
UTM = pyproj.CRS("EPSG:32632")


def two_sites(path, system, start, bearing=45, height=()):
    """A layer of two sites that are 100 m apart."""
    end = pyproj.Geod(ellps="WGS84").fwd(*start, bearing, 100)[:2]
    project = pyproj.Transformer.from_crs(
        4326, pyproj.CRS(system).to_2d(), always_xy=True
    ).transform
    points = [{"type": "Point", "coordinates": [*project(*one), *height]} for one in (start, end)]
    features = [{"type": "Feature", "properties": {}, "geometry": one} for one in points]
    path.write_text(json.dumps({"crs": {"properties": {"name": system}}, "features": features}))
    return path


def distance(sites):
    return np.hypot(*np.subtract(*sites)[:2])


@pytest.mark.parametrize(
    ("system", "start"),
    [
        ("urn:ogc:def:crs,crs:EPSG::2263,crs:EPSG::5703", (-74, 40.7)),
        ("EPSG:2263+6360", (-74, 40.7)),
        ("EPSG:4326+5773", (9, 45)),
        ("EPSG:7405", (-1, 52)),
        (
            "+proj=sinu +ellps=WGS84",
            (6, 50),
        ),  # It keeps both axes within 0.5 %, and not the diagonals.
    ],
)
def test_sites_keep_their_distance(system, start, tmp_path):
    sites = tt.read_sites(two_sites(tmp_path / "sites.geojson", system, start))
    assert distance(sites) == pytest.approx(100, abs=0.2)


def test_heights_above_the_sea_draw_a_warning(tmp_path):
    with pytest.warns(tt.TumaWarning, match="above the sea"):
        tt.read_sites(two_sites(tmp_path / "a.geojson", "EPSG:32632+5773", (9, 45), height=[62]))
    point = "<altitudeMode>absolute</altitudeMode><coordinates>{},52.5,62</coordinates>"
    point = f"<Placemark><Point>{point}</Point></Placemark>"
    marks = point.format(13.4) + point.format(13.401)
    (tmp_path / "a.kml").write_text(f"<kml><Document>{marks}</Document></kml>")
    with pytest.warns(tt.TumaWarning, match="above the sea"):
        assert len(tt.read_sites(tmp_path / "a.kml")[0]) == 2


def netcdf(path, unit, east, north, mapping):
    with h5py.File(path, "w") as file:
        gains = file.create_dataset("gain_db", data=np.full((len(north), len(east)), -60.0))
        for axis, (name, values) in enumerate((("y", north), ("x", east))):
            file[name] = values
            file[name].attrs["units"] = unit
            gains.dims[axis].attach_scale(file[name])
        file["crs"], gains.attrs["grid_mapping"] = 0, "crs"
        file["crs"].attrs.update(mapping)
    return path


WITHOUT_WKT = {key: value for key, value in UTM.to_cf().items() if key != "crs_wkt"}
MERCATOR = {"grid_mapping_name": "mercator", "standard_parallel": 0.0}


@pytest.mark.parametrize(
    ("unit", "corner", "step", "mapping"),
    [
        ("km", (500, 5000), 0.05, {"crs_wkt": UTM.to_wkt()}),
        ("km", (500, 5000), 0.05, WITHOUT_WKT | {"false_easting": 500.0}),
        ("m", (0, 8362698), 99.75, MERCATOR),  # At 60 degrees north, it doubles lengths.
        ("m", (300000, 60000), 50, {"crs_wkt": pyproj.CRS(2263).to_wkt()}),
    ],
)
def test_a_netcdf_map_keeps_its_width(unit, corner, step, mapping, tmp_path):
    east, north = (start + step * np.arange(n) for start, n in zip(corner, (10, 4), strict=True))
    positions = tt.read_gain_map(netcdf(tmp_path / "map.nc", unit, east, north, mapping)).positions
    assert distance(positions[[0, 9]]) == pytest.approx(450, rel=0.003)


def test_control_points_place_a_geotiff_and_convert_keeps_that(cli):
    corners = [(row, column) for row in (0, 4) for column in (0, 10)]
    points = [
        rasterio.control.GroundControlPoint(r, c, 5e5 + 5 * c, 5e6 - 5 * r) for r, c in corners
    ]
    with rasterio.open(
        "map.tif", "w", "GTiff", 10, 4, 1, dtype="float32", gcps=points, crs=UTM
    ) as file:
        file.write(np.full((1, 4, 10), 0.25, "float32"))
    two_sites(Path("sites.geojson"), "EPSG:4326", (9, 45))
    printed = cli("convert", "input=map.tif", "scenario.sites=sites.geojson", "out=plain")
    assert "45.0 m by 15.0 m" in printed
    assert tt.read_gain_map("plain/map.npz") == tt.read_gain_map("map.tif")
    assert tt.read_sites("plain/sites.csv") == tt.read_sites("sites.geojson")


def test_a_converted_survey_keeps_its_blanks(cli):
    Path("walk.csv").write_text("time,x,y,a,b\n9:00,0,0,-60,\n9:01,30,0,-70,-80\n9:02,0,40,,-65\n")
    cli("convert", "scenario.gain_map=walk.csv", "out=plain")
    before, after = map(tt.read_gain_map, ("walk.csv", "plain/survey.csv"))
    np.testing.assert_array_equal(before.readings, after.readings)
    np.testing.assert_array_equal(before.gains, after.gains)
