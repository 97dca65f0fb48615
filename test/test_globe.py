"""Latitude, longitude and height in the results, against PROJ."""

from dataclasses import replace

import numpy as np
import pytest
from bag_formats import messages
from rasterio.warp import transform
from sample_messages import START
from test_reports import flight, record

from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.pose import Pose
from trn_nav.records import SECOND, Keyframe, MapCorrection, NavState, Origin
from trn_nav.reports.history import STATE_COLUMNS
from trn_nav.reports.wording import closing_lines

MUNICH, SANTIAGO = (48.1, 11.5, 520.0), (-33.4, -70.6, 600.0)


def table(folder):
    return np.genfromtxt(folder / "states.csv", delimiter=",", names=True)


def assert_placed(rows, origin):
    """At these ten metres, the plane and the ellipsoid part by under a hundredth of a millimetre."""
    latitude, longitude, height = origin
    about_origin = f"+proj=aeqd +lat_0={latitude} +lon_0={longitude} +datum=WGS84"
    found = np.array(transform("EPSG:4326", about_origin, rows["longitude"], rows["latitude"]))
    np.testing.assert_allclose(found * (1 + height / 6.38e6), [rows["px"], rows["py"]], atol=2e-5)
    np.testing.assert_allclose(rows["height"] - height, rows["pz"], atol=2e-5)


@pytest.mark.parametrize("given", [True, False], ids=["by world.origin", "by a late first fix"])
def test_every_row_is_placed_and_the_origin_is_reported(tmp_path, given):
    if given:
        summary = record(tmp_path, flight(), f"world.origin={list(MUNICH)}")
    else:
        summary = record(tmp_path, [*flight(), Origin(START + 3 * SECOND, *MUNICH)])
    rows = table(tmp_path)
    assert ",".join(rows.dtype.names) == f"{STATE_COLUMNS},latitude,longitude,height" and len(rows) == 100
    assert_placed(rows, MUNICH)
    assert summary["origin"] == {"latitude": 48.1, "longitude": 11.5, "height": 520.0, "planet": "earth"}
    words = "latitude 48.10000000, longitude 11.50000000, height 520.000 m"
    assert words in (tmp_path / "report.html").read_text()
    assert f"origin: {words}" in closing_lines(summary, tmp_path)

    assert record(tmp_path, flight())["origin"] is None  # It is known for an earlier result, too.
    assert ",".join(table(tmp_path).dtype.names) == STATE_COLUMNS


@pytest.mark.parametrize("step", [0, 5 * SECOND], ids=["the clock jumps", "a reset"])
def test_each_run_has_its_own_origin_or_none(tmp_path, step):
    def run(number, origin):
        records = [each for each in flight() if isinstance(each, NavState | Keyframe)]
        records[:0] = [Origin(START, *origin)] if origin else []  # Live, it may overtake the keyframe.
        return [replace(each, stamp=each.stamp + number * step) for each in records]

    summary = record(tmp_path, [*run(0, MUNICH), *run(1, None), *run(2, SANTIAGO)])
    first, second, third = np.split(table(tmp_path), 3)
    assert_placed(first, MUNICH)
    assert np.isnan(second["latitude"]).all()
    assert_placed(third, SANTIAGO)
    assert summary["origin"]["latitude"] == SANTIAGO[0]


def test_the_output_bag_has_the_fixes_from_the_origin_on_and_follows_the_pose_graph(tmp_path):
    shift = Pose(np.eye(3), np.array([5.0, 0.0, 0.0]))
    news = Origin(START + SECOND, *MUNICH), MapCorrection(START + 3 * SECOND, shift, 1)
    record(tmp_path, [*news, *flight()], mcap=True)
    found, rows = messages(tmp_path / "output.mcap"), table(tmp_path)
    (origin,), fixes = found["/trn_nav/origin"], found["/trn_nav/fix"]
    assert (origin.latitude, origin.longitude, origin.altitude) == MUNICH and len(fixes) == 79
    east = np.array([each.pose.pose.position.x for each in found["/trn_nav/map_odometry"]])
    links = [each.transforms[1].transform.translation.x for each in found["/tf"]]
    np.testing.assert_allclose(east - rows["px"], links, atol=1e-6)
    assert (links[0], links[-1]) == (0.0, 5.0)
    places = Site(*MUNICH).local(*np.array([(fix.latitude, fix.longitude, fix.altitude) for fix in fixes]).T)
    np.testing.assert_allclose(places[:, 0], east[21:], atol=1e-6)
    np.testing.assert_allclose(fixes[-1].position_covariance[::4], [0.01, 0.04, 0.09], rtol=1e-4)
