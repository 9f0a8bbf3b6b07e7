"""Sites and zones as surveyors and GIS programs export them."""

import json
import logging
import shutil
from pathlib import Path

import pytest
from support import CAMPUS, summary

from tumatorch import DataError, TumaWarning, read_sites, read_zones

SITES = ((0, 0, 6), (50.5, 0, 10), (50, 40, 14), (0, 40, 6), (20, 20, 8))
ZONES = (((-9, 0), (0, 0), (0, 9), (-9, 9)), ((0, 0), (9, 0), (9, 9), (0, 9)))
WEST, EAST = ("POLYGON ((-9 0, 0 0, 0 9, -9 9, -9 0))", "POLYGON ((0 0, 9 0, 9 9, 0 9, 0 0))")


def table(header, rows=SITES):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def geojson(kind, shapes, properties, system="EPSG:32633"):
    features = [
        {"type": "Feature", "properties": p, "geometry": {"type": kind, "coordinates": shape}}
        for shape, p in zip(shapes, properties, strict=True)
    ]
    return json.dumps({"crs": {"properties": {"name": system}}, "features": features})


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "saved.txt").write_text(text, encoding="utf-8")
        return tmp_path / "saved.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        table("x (m),y (m),z (m AGL)"),
        table("Easting,Northing,antenna_height"),
        table("pos_x,pos_y,pos_z"),
        table("POINT_X,POINT_Y,POINT_Z"),
        table("xcoord,ycoord,Height above ground [m]"),
        table("posX,posY,AntennaHeight"),
        table("UTM_E,UTM_N,Höhe"),
        table("X,Y,H"),
        table("x,y,altitude_AGL,n", [(*site, 4) for site in SITES]),
        table("WKT", [[f"POINT Z ({x} {y} {z})"] for x, y, z in SITES]),
        geojson("Point", SITES, [None] * 5),
        geojson("MultiPoint", [[s[:2]] for s in SITES], [{"HEIGHT": s[2]} for s in SITES]),
    ],
)
def test_sites_are_read_as_they_were_meant_with_one_note(saved, caplog, text):
    with caplog.at_level(logging.INFO, "tumatorch"):
        assert read_sites(saved(text)) == SITES
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    "text",
    [
        f'WKT,name\n"{WEST}",west\n"{EAST}",east',
        f"id;geom;x;y\n2;{EAST};4;4\n1;{WEST};-4;4",
        f'geometry\n"SRID=32633;{WEST}"\n"{EAST.lower()}"',
        geojson("MultiPolygon", [[[[*zone, zone[0]]]] for zone in ZONES], [{}, {}]),
        table("Zone ID,Easting,Northing", [(u, *xy) for u in (1, 0) for xy in ZONES[u]]),
    ],
)
def test_zones_are_read_as_they_were_meant(saved, text):
    assert read_zones(saved(text)) == ZONES


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (table("x,y,z", [*SITES, (1e4, 40, 6)]), r"line 7 at \(10000, 40\)"),
        (table("x,y,z", [(x, y, z + 412) for x, y, z in SITES]), "heights .* sea level"),
        (table("x,y,z", [*SITES, (9, 9, 600)]), "600 m on line 7"),
        ("name,x,y\nA,0,0\nB,9,9\nC,0,0", r"duplicate.*line 2 \(A\) and line 4 \(C\)"),
        (table("x,y,elevation"), "elevation left unused.*columns.sites.z="),
        (table("x,y,z_rel"), "z_rel left unused"),
        (table("x,y,z,mast height", [(*s, 3) for s in SITES]), "mast height left unused"),
    ],
)
def test_a_likely_slip_is_named(saved, text, named):
    with pytest.warns(TumaWarning, match=named):
        read_sites(saved(text))


@pytest.mark.parametrize(
    ("read", "text", "named"),
    [
        (read_sites, table("x,y,height_ft"), "z in feet"),
        (read_sites, table("a,b,c"), "It has: a, b, c.*columns.sites.x=NAME"),
        (read_sites, table("pos_x,y,site_x"), "pos_x, site_x.*columns.sites.x=NAME"),
        (read_sites, geojson("Point", [(7e5, 5e6)], [{}], "OGC:CRS84"), "nowhere in WGS 84"),
        (read_sites, "x,lat\n11.5,48.1\n11.6,48.2", "x from x and y from lat"),
        (read_sites, geojson("Point", [(0, 0, 5), (9, 9)], [{}] * 2), "feature 2 has no height"),
        (read_sites, f'WKT\n"{WEST}"', "line 2 is a Polygon"),
        (read_sites, '{"features": [', "not valid GeoJSON"),
        (read_zones, f'WKT,name\n"{WEST}",a\n"{EAST.replace("0 9,", "-5 9,")}",b', "'b'.* overlap"),
        (read_zones, f'WKT\n"{EAST[:-1]}, (1 1, 2 1, 2 2, 1 1))"', "has a hole"),
        (read_zones, f'WKT\n"{EAST[:-9]}"', "line 2.*WKT"),
    ],
)
def test_what_cannot_be_read_is_refused_by_its_cause(saved, read, text, named):
    with pytest.raises(DataError, match=named):
        read(saved(text))


def test_named_columns_settle_a_table(saved):
    assert read_sites(saved(table("a,b,Alt (m)")), {"x": "A", "y": "b", "z": "alt"}) == SITES
    assert read_sites(saved(table("x,y,alt")), {"z": "none"}) == tuple(s[:2] for s in SITES)


def test_names_reach_the_config_and_a_capture_and_do_not_stop_a_resume(cli):
    shutil.copytree(CAMPUS, "campus")
    keys = ["scenario=campus/scenario.yaml", "scenario.blocklength=32", "scenario.messages=16"]
    quick = ["decoder.samples=5", "decoder.iterations=1", "trials=1"]
    cli("simulate", *keys, "trials=1", "out=made")
    cli("decode", "input=made/capture.npz", *quick, "out=decoded")
    names = summary("decoded")["config"]["names"]
    assert (names["sites"][2], names["zones"][0]) == ("Café", "south-west")
    cli("evaluate", *keys, *quick, "out=run")
    sites = Path("campus/sites.csv")
    sites.write_bytes(sites.read_bytes().replace(b"Library", b"Hall").replace(b"name", b"where"))
    assert "resumed" in cli("evaluate", *keys, *quick, "columns.sites.name=where", "out=run")
