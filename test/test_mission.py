"""Scenario files: the path, the ground, the sensors, and what is refused."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
from missions import HOP, written
from rasterio.transform import Affine
from rasterio.warp import transform
from scipy.spatial.transform import Rotation

from trn_nav.campaign.plan import make_plan
from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import Site
from trn_nav.maps.loading import map_of
from trn_nav.records import SECOND, Altitude, Beams, Scan
from trn_nav.sensors.instances import kind_of
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.mission.loading import load_mission, shipped
from trn_nav.simulation.mission.relief import undulation
from trn_nav.simulation.mission.schema import MissionSpec
from trn_nav.simulation.planet import Planet
from trn_nav.simulation.survey import write_geotiff

MOON = 1_737_400.0
FROM_ORBIT = [
    {"time": 0, "over": [-400e3, 0, 15e3], "velocity": [1700, 0, 0], "attitude": [0, -100, 0]},
    {"time": 450, "over": [-600, 0, 900], "velocity": [40, 0, -30], "attitude": [0, -30, 20]},
    {"time": 500, "position": [0, 0, 2], "velocity": [0, 0, -0.7], "attitude": [0, 0, 0]},
]


@pytest.fixture
def mission(tmp_path):
    return lambda **changes: load_mission(written(tmp_path, **changes))


def on_the_ground(flight, places):
    ground = flight.world.ground
    return ground.datum.above(places, ground.heights(places))


@pytest.mark.parametrize("planet", ["moon", "earth"])
def test_the_datum_agrees_with_the_sites_geodesy(planet):
    datum, site = Datum(Planet.named(planet, 52.0, -900.0), 170.0), Site(52.0, 170.0, -900.0, planet)
    angles = np.array([[52.0, 170.0, 0.0], [55.0, 181.0, 15e3], [47.0, 166.0, -2e3]])
    points, axes = datum.from_geodetic(*angles.T)
    assert points == pytest.approx(site.local(*angles.T), abs=1e-5)
    assert axes[1].as_matrix() == pytest.approx(site.axes_at(55.0, 181.0))
    places, heights, _ = datum.below(points)
    assert heights == pytest.approx(angles[:, 2] + 900.0, abs=1e-4)
    assert np.column_stack(datum.angles(places)) == pytest.approx(angles[:, :2], abs=1e-8)
    assert datum.rolled(datum.unrolled(points)) == pytest.approx(points, abs=1e-3)


def test_waypoints_follow_the_curved_planet_and_pitch_through_the_vertical(mission):
    course = mission(origin=[26, 0, 0], trajectory={"waypoints": FROM_ORBIT}).course
    ends, angle = course.at(np.array([0.0, 500.0])), 400e3 / MOON
    level = Rotation.from_euler("y", -angle)
    assert ends.position[0] == pytest.approx(level.apply([0, 0, MOON + 15e3]) - [0, 0, MOON], abs=1e-3)
    assert ends.velocity == pytest.approx(np.array([level.apply([1700, 0, 0]), [0, 0, -0.7]]), abs=1e-3)
    pitched = (level * Rotation.from_euler("y", -100, degrees=True)).as_matrix()
    assert ends.attitude == pytest.approx(np.array([pitched, np.eye(3)]), abs=1e-6)

    times, step = np.linspace(1.0, 499.0, 333), 1e-3
    before, now, after = (course.at(times + k * step) for k in (-1, 0, 1))
    turned = Rotation.from_matrix(after.attitude @ before.attitude.swapaxes(1, 2)).as_rotvec()
    assert now.angular_rate == pytest.approx(turned / (2 * step), abs=1e-8)
    change = (after.angular_rate - before.angular_rate) / (2 * step)
    assert now.angular_acceleration == pytest.approx(change, abs=1e-7)
    assert np.abs(now.angular_rate).max() < 0.03 and np.linalg.norm(now.acceleration, axis=1).max() < 5.0


def test_with_no_attitude_the_body_leans_into_its_thrust(mission):
    waypoints = [{key: point[key] for key in point if key != "attitude"} for point in FROM_ORBIT]
    flight, times = mission(trajectory={"waypoints": waypoints}).flight(), np.array([5.0, 200.0, 480.0])
    force = flight.world.felt(flight.trajectory.at(times), times)[:, 1]
    assert (force[:, 2] > 0.999 * np.linalg.norm(force, axis=1)).all()


def test_a_range_is_exact_400_km_from_the_origin(mission):
    flight = mission(origin=[26, 0, 0], trajectory={"waypoints": FROM_ORBIT}, ground={"relief": 0}).flight()
    start = flight.trajectory.position(np.zeros(1))
    centred, leans = start[0] + [0, 0, MOON], np.radians([[0.0], [30.0], [80.0], [83.0], [150.0]])
    rays = Rotation.from_euler("y", leans).apply(-centred / np.linalg.norm(centred))
    echoes = flight.world.ground.cast(start, np.array([[1700.0, 0, 0]]), rays[None])
    along = -rays[:3] @ centred
    exact = along - np.sqrt(along**2 - centred @ centred + MOON**2)
    assert exact[2] > 100e3 and echoes.ranges[0] == pytest.approx([*exact, np.inf, np.inf], abs=2e-3)
    assert echoes.range_rates[0] == pytest.approx(-1700.0 * rays[:, 0])
    assert echoes.facing[0, :3] == pytest.approx((along - exact) / MOON, abs=1e-3)


def test_a_ray_stops_at_the_first_ground_that_it_meets(mission):
    ground, start = mission().flight().world.ground, np.array([[300.0, 200.0, 150.0]])
    rays = Rotation.from_euler("yz", np.random.default_rng(0).uniform((0.2, 0), (1.5, 7), (200, 2))).apply(
        [1, 0, 0]
    )
    ranges = ground.cast(start, np.zeros((1, 3)), rays[None]).ranges[0]
    along = start + np.linspace(0.0, 1.0, 200)[:, None, None] * (ranges[:, None] * rays)
    clear = ground.altitude(along.reshape(-1, 3)).reshape(200, -1)
    assert np.abs(clear[-1]).max() < 2e-4 and clear.min() > -0.05


@pytest.mark.parametrize("planet", ["moon", "earth"])
def test_the_filter_finds_the_ground_where_the_surveyed_maps_have_it(tmp_path, planet):
    maps = [{"spacing": 400, "along_track": 2000}, {"spacing": 0.5, "around_site": 40}]
    far = {"waypoints": FROM_ORBIT}
    plan = make_plan(str(written(tmp_path, planet=planet, trajectory=far, ground={"maps": maps})))
    places = np.random.default_rng(0).uniform(-1.0, 1.0, (2, 200, 2)) * [[[30.0]], [[1500.0]]]
    with plan.run_configs(0) as (config,):
        near, away = (
            map_of(config).touch(on_the_ground(plan.flight(0), each)).distance
            for each in (places[0], places[1] - [390e3, 0])
        )
    assert np.sqrt(np.mean(near**2)) < 0.05 and np.sqrt(np.mean(away**2)) < 20.0


def test_the_ground_differs_from_its_map_as_stated(mission):
    places = np.random.default_rng(0).uniform(-2e4, 2e4, (4000, 2))

    def heights(run=0, at=places, **ground):
        return mission(ground=ground).flight(run).world.ground.heights(at)

    assert undulation(places, 30.0, 1).std() == pytest.approx(1.0, rel=0.05)
    assert heights(shift=[3, -2, 1]) == pytest.approx(heights(at=places - [3, -2]) + 1.0)
    assert heights(relief=0, warp=0.4, warp_length=200).std() == pytest.approx(0.4, rel=0.1)
    maps = {"spacing": 5, "around_site": 100}
    assert heights(relief=0, detail=0.2, maps=maps).std() == pytest.approx(0.2, rel=0.1)
    assert (heights(1) == heights(2)).all() and (heights(1, shift=1.0) != heights(2, shift=1.0)).all()
    assert (heights(1, seed="each") == heights(2, seed=1)).all() and (heights(seed=1) != heights()).all()


@pytest.mark.parametrize(
    "crs", ["+proj=stere +lat_0=90 +lon_0=20", "+proj=eqc +lon_0=180", "+proj=longlat"], ids=lambda c: c[6:11]
)
def test_a_model_in_any_projection_is_the_same_ground(tmp_path, mission, crs):
    def height(longitude, latitude):
        return (
            500.0 + 30.0 * np.sin(200 * (np.array(longitude) % 360)) + 20.0 * np.cos(300 * np.array(latitude))
        )

    crs, degrees = f"{crs} +R={MOON}", f"+proj=longlat +R={MOON}"
    (x,), (y,) = transform(degrees, crs, [-47.5], [26.0])
    step = 2e-4 if "longlat" in crs else 6.0
    placing = Affine(step, 0, x - 150 * step, 0, -step, y + 150 * step)
    rows, columns = step * (np.indices((300, 300)).reshape(2, -1) - 149.5)
    posts = height(*transform(crs, degrees, x + columns, y - rows))
    layout = {"width": 300, "height": 300, "count": 1, "dtype": "float64"}
    with rasterio.open(
        tmp_path / "dem.tif", "w", driver="GTiff", transform=placing, crs=crs, **layout
    ) as file:
        file.write(posts.reshape(300, 300) + MOON, 1)
    flown = mission(origin=None, ground={"model": "dem.tif"}, trajectory=high_up())
    origin = flown.flight().settings["world.origin"]
    assert origin == pytest.approx([26.0, -47.5, height(-47.5, 26.0)], abs=1e-3)
    points = on_the_ground(flown.flight(), np.random.default_rng(0).uniform(-350, 350, (300, 2)))
    latitude, longitude, found = Site(*origin, "moon").geodetic(points).T
    assert found == pytest.approx(height(longitude, latitude), abs=2e-3)
    assert np.isnan(flown.flight().world.ground.heights(np.array([[5e3, 0.0]])))
    with pytest.raises(InputError, match=r"planet is mars.*Set `planet: moon`"):
        mission(planet="mars", ground={"model": "dem.tif"})
    with pytest.raises(InputError, match="nowhere under the trajectory"):
        mission(origin=[20, 0, 0], ground={"model": "dem.tif"})


def test_a_ray_passes_over_a_hole_and_is_lost_in_it(tmp_path, mission):
    posts = np.full((100, 100), 40.0)
    posts[:, 40:60] = np.nan
    write_geotiff(tmp_path / "dem.tif", posts, 10.0)
    ground = mission(ground={"model": "dem.tif"}, **path(position=[300, 0, 50])).flight().world.ground
    ends = np.array([[-300.0, 0, -260], [50, 0, -260], [150, 9, -260], [700, 0, -260]])
    lengths = np.linalg.norm(ends, axis=1)
    echoes = ground.cast(np.array([[0.0, 0, 300]]), np.zeros((1, 3)), (ends / lengths[:, None])[None])
    assert echoes.ranges[0] == pytest.approx(lengths * [1, np.inf, 1, np.inf], abs=1e-3)


def high_up():
    return {"waypoints": [{"time": 0, "position": [-50, 0, 300]}, {"time": 3, "position": [0, 0, 250]}]}


def test_each_sensor_works_only_within_its_altitudes(mission):
    sensors = {
        "imu": {},
        "lidar": {"rows": 4, "columns": 4, "altitude": [100, 130], "mount": {"position": [0, 0, -1]}},
        "beams": [{"altitude": [0, 100]}, {"directions": [[0, 0, -2]], "altitude": [130, float("inf")]}],
        "altimeter": {"noise": 0.001, "max_range": 120},
    }
    level = [point | {"attitude": [0, 0, 0]} for point in HOP["trajectory"]["waypoints"]]
    flight = mission(sensors=sensors, trajectory={"waypoints": level}, flaws=0).flight()
    records = [record for _, record in flight.records()]

    def altitudes(chosen):
        return flight.world.ground.altitude(flight.motion(np.array([r.stamp for r in chosen])).position)

    scans, ranges, low = ([r for r in records if type(r) is kind] for kind in (Scan, Altitude, Beams))
    high = [r for r in records if kind_of(type(r)) is Beams and type(r) is not Beams]
    assert len(scans) > 1 and (np.abs(altitudes(scans) - 115) <= 15).all()
    assert all(len(scan.points) == 16 and scan.offsets.max() < 0.1 for scan in scans)
    assert 97 < altitudes(low).max() <= 100 and 130 <= altitudes(high).min() < 133
    assert high[0].frame == "beams_2" and flight.settings["topics.beams_2"] == "/beams_2"
    assert [r.range for r in ranges] == pytest.approx(altitudes(ranges), abs=0.01)
    assert 117 < ranges[0].range < 120
    assert not [r for _, r in replace(flight, duration=0.2).records() if isinstance(r, Scan)]


def test_the_filter_is_told_the_data_sheet_whatever_the_scale_of_the_flaws(mission):
    flown = mission(
        flaws={"scale": 2, "imu_scale": 1e-4, "mount_angle": 0.01}, filter={"imu": {"misalignment": 3}}
    )
    flight = flown.flight()
    assert (flight.flaws.imu_scale, flight.flaws.imu_axes, flight.flaws.clock) == (2e-4, 2e-4, 0.004)
    told = [
        flight.settings[key]
        for key in ("imu.scale_error", "imu.misalignment", "calibration.rotation_tolerance")
    ]
    assert told == pytest.approx([100.0, 3.0, np.radians(0.01)])
    exact = flown.flight(flaws=0.0)
    assert not exact.flaws and exact.settings["imu.scale_error"] == 0.0


TIMES = np.arange(0.0, 4.001, 0.01)
PLACES = np.column_stack((10 * TIMES, 5 * np.sin(TIMES), 200 - TIMES**2))
TURNS = Rotation.from_euler("xyz", np.outer(TIMES, [2.0, -5.0, 70.0]), degrees=True)
QUATERNIONS = TURNS.as_quat(canonical=True)  # whose sign flips on the way


def table(header, *columns, between=" ", digits=6):
    rows = np.column_stack(columns)
    return "\n".join([header, *(between.join(f"{x:.{digits}f}" for x in row) for row in rows)]) + "\n"


def geodetic():
    site = Site(*HOP["origin"], "moon")
    angles = site.geodetic(PLACES)
    own = Rotation.from_matrix([site.axes_at(*each[:2]) for each in angles]).inv() * TURNS
    header = "Time (s),Lat (deg),Lon (deg),Alt (km),Roll (rad),Pitch (rad),Yaw (rad)"
    return table(header, TIMES, angles * (1, 1, 1e-3), own.as_euler("xyz"), between=",", digits=10).encode()


TUM = table("# timestamp tx ty tz qx qy qz qw", 1.7e9 + TIMES, PLACES.round(3), QUATERNIONS)
SAVED = {
    "TUM, to the millimetre": TUM.encode,
    "no header, a repeated row": lambda: "\n".join([*TUM.split("\n")[1:], TUM.split("\n")[9]]).encode(),
    "decimal commas": lambda: TUM.replace(".", ",").encode(),
    "a spreadsheet": lambda: (
        table('"t";"X [m]";"Y [m]";"Z [m]";"qx";"qy";"qz";"qw"', TIMES, PLACES, QUATERNIONS, between=";")
        .replace(".", ",")
        .replace("\n", ";\r\n")
        .encode("utf-8-sig")
    ),
    "UTF-16 with tabs": lambda: table(
        "time_ms\teast\tnorth\tup\troll_deg\tpitch_deg\tyaw_deg",
        *(1e3 * TIMES, PLACES, TURNS.as_euler("xyz", degrees=True)),
        between="\t",
    ).encode("utf-16"),
    "EuRoC": lambda: table(
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
        "q_RS_z [], v_RS_R_x",
        *(1.4e18 + TIMES * SECOND, PLACES, np.roll(QUATERNIONS, 1, axis=1), TIMES),
        between=", ",
    ).encode(),
    "latitude and longitude": geodetic,
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_trajectory_is_read_as_people_save_it(tmp_path, mission, saved):
    (tmp_path / "path.csv").write_bytes(SAVED[saved]())
    course = mission(trajectory={"file": "path.csv"}).course
    motion = course.at(TIMES)
    assert course.span == pytest.approx(4.0) and motion.position == pytest.approx(PLACES, abs=0.01)
    assert (Rotation.from_matrix(motion.attitude) * TURNS.inv()).magnitude().max() < 1e-3
    assert motion.acceleration[:, 2] == pytest.approx(-2.0, abs=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fewer than two rows"),
        ("0 1 2\n1 2 3\n", "3 columns and no header"),
        ("0 0 0 9\n1 0 nan 9\n2 0 0 9", "lacks a number at line 2"),
        ("0 0 0 9 0 0 0 1\n1 0 0 9 0 0 0 1\n2 0 0", "lacks a number at line 3"),
        ("0 0 0 9 0 0 0 0\n1 0 0 9 0 0 0 1", "quaternion whose length"),
        ("x,y,z\n0,0,9\n1,0,9", "no column of time"),
        ("t,x,y,z,roll,pitch,yaw\n0,0,0,9,0,0,1\n2,0,0,9,0,0,2", "deg or rad"),
        ("t,x,y,z,yaw\n0,0,0,9,10\n2,0,0,9,20", "no whole attitude"),
        ("0 557900 5121500 9\n2 557900 5121500 9", "km from the origin"),
        ("0 0 0 9\n9000000 0 0 9", "times in seconds"),
    ],
)
def test_a_bad_trajectory_file_is_refused(tmp_path, mission, text, message):
    (tmp_path / "path.csv").write_text(text)
    with pytest.raises(InputError, match=f"trajectory.*{message}"):
        mission(trajectory={"file": "path.csv"})


def path(**second):
    return {"trajectory": {"waypoints": [{"time": 0, "position": [0, 0, 50]}, {"time": 5} | second]}}


def sensors(**given):
    return {"sensors": {"imu": {}} | given}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": None}, "format_version is missing. Give `format_version: 1`."),
        ({"format_version": 2}, "format_version is 2, and this trn_nav reads 1. Upgrade"),
        ({"sensors": None, "sensor": {}}, "sensor is not a key. Did you mean sensors?"),
        ({"sensors": None, "trajectory": None}, "trajectory is missing"),
        ({"planet": "venus"}, "planet cannot be venus. Give moon, mars or earth."),
        ({"origin": [312, 26, 0]}, "origin is not on the planet"),
        ({"origin": [26, 312]}, "origin cannot be [26, 312]. Give [latitude, longitude, height]"),
        ({"trajectory": {"file": "lost.tum"}}, "trajectory.file: Cannot read"),
        ({"trajectory": "path.tum"}, "trajectory cannot be path.tum. Give a `file` or `waypoints`"),
        (path(), "trajectory.waypoints[1]: it needs exactly one place"),
        (path(position=[0, "up", 1]), "trajectory.waypoints[1].position cannot be [0, up, 1]"),
        (path(position=[0, 0, 1], time=0), "trajectory.waypoints[1].time is not 0.1 s or more after"),
        (path(position=[0, 0, -7]), "trajectory is 7.0 m under the ground after 5.0 s"),
        ({"sensors": {"beams": {}}}, "sensors.imu is missing"),
        (sensors(camera={}), "sensors.camera is not a key. The keys are: imu, lidar, beams,"),
        (
            sensors(beams=[{}, {"rate": 0}]),
            "sensors.beams[1].rate cannot be 0. Give the rate in Hz (at least",
        ),
        (sensors(beams={"rate": True}), "sensors.beams.rate cannot be true"),
        (
            sensors(lidar={"mount": {"ryp": [0, 0, 0]}}),
            "sensors.lidar.mount.ryp is not a key. Did you mean rpy?",
        ),
        (sensors(lidar={"altitude": [200, 0]}), "sensors.lidar: its `altitude` range is empty"),
        (sensors(lidar={"altitude": [2000, 3000]}), "sensors.lidar.altitude is never met"),
        (sensors(altimeter={"noise": float("nan")}), "sensors.altimeter.noise cannot be .nan"),
        ({"ground": {"model": "lost.tif"}}, "lost.tif is not a readable file"),
        ({"ground": {"model": "mission.yaml"}}, "ground.model: The map"),
        ({"ground": {"model": "a.tif", "seed": 1}}, "`seed` is for generated ground"),
        ({"ground": {"seed": "every"}}, "ground.seed cannot be every. Give a whole number from 0, or `each`"),
        ({"ground": {"maps": [{"spacing": 0.1, "along_track": 9e4}]}}, "ground.maps[0] would have"),
        ({"flaws": -1}, "flaws cannot be -1"),
        ({"flaws": {"wind": 1}}, "flaws.wind is not a key"),
        ({"start": {"offset": [1, 2]}}, "start.offset cannot be [1, 2]. Give a level distance"),
        ({"filter": {"map": {"rat": 1}}}, "filter: Unknown parameter 'map.rat'. Did you mean map.rate"),
        ({"filter": {"world.planet": "mars"}}, "filter cannot set world.planet"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_bad_scenario_gets_one_message(mission, changes, message):
    with pytest.raises(InputError) as refusal:
        mission(**changes)
    assert message in str(refusal.value) and "mission.yaml" in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_config_is_not_taken_for_a_scenario(tmp_path):
    (tmp_path / "robot.yaml").write_text("format_version: 1\nworld.gravity: 1.62\n")
    with pytest.raises(InputError, match="it is no scenario"):
        load_mission(tmp_path / "robot.yaml")


def test_the_manual_has_every_key_and_an_example_that_loads(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "missions.md").read_text()
    sections = [MissionSpec.model_json_schema(), *MissionSpec.model_json_schema()["$defs"].values()]
    assert not [
        key for each in sections for key in each["properties"] if not re.search(rf"\b{key}[`:]", page)
    ]
    (tmp_path / "mission.yaml").write_text(page.split("```")[1].removeprefix("yaml"))
    assert load_mission(tmp_path / "mission.yaml").has_map


def test_the_shipped_scenarios_are_reachable_by_name():
    assert shipped() and [load_mission(name).name for name in shipped()] == list(shipped())
