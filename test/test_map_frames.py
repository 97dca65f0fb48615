"""Elevation models in the true frame of `world.origin`, alone and together."""

from dataclasses import replace

import laspy
import numpy as np
import pytest
from rasterio.crs import CRS
from rasterio.transform import Affine
from rasterio.warp import transform
from test_localisation import ABOVE, LOST, hills, localiser, miss, scan
from test_localisation_filter import HERE, fix_of, fly, lost_estimate, sigma_x
from test_map_formats import MOON, write

from trn_nav.config.loading import config_from_flat, flatten, load_config, named_files
from trn_nav.errors import InputError
from trn_nav.maps.loading import check_start, map_of
from trn_nav.parameters import Initial
from trn_nav.sensors.known_map import map_fix
from trn_nav.simulation.archive import ORIGIN, WAYS, lunar_descent, store
from trn_nav.simulation.survey import crossing, local_axes, outward, write_geotiff

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

RADIUS = 1_737_400.0


def load(*paths, **settings):
    settings = {key.replace("_", ".", 1): value for key, value in settings.items()}
    return map_of(config_from_flat({"map.path": [str(path) for path in paths], **settings}))


def on_moon(latitude, longitude, height, origin):
    up = outward(np.radians(latitude), np.radians(longitude)) @ local_axes(*origin[:2]).T
    return (RADIUS + height)[:, None] * up - np.array([0.0, 0.0, RADIUS + origin[2]])


def assert_lies_at(surface, points, tolerance=0.01):
    np.testing.assert_allclose(surface.touch(points).distance, 0.0, atol=tolerance)
    for point in points[:8]:
        assert surface.heights(point[:2] - 0.5, (1, 1), 1.0).item() == pytest.approx(
            point[2], abs=2 * tolerance
        )


def test_a_polar_model_400_km_from_the_origin(tmp_path):
    rows, columns = np.indices((200, 200))
    placing, origin = Affine(50, 0, 300_000, 0, -50, -100_000), (-88.0, 200.0, 700.0)
    path = write(
        tmp_path / "a.tif", "GTiff", f"+proj=stere +lat_0=-90 {MOON}", 9.0 * rows - 4.0 * columns, placing
    )
    surface = load(path, world_planet="moon", world_origin=origin)

    def ground(row, column):
        x, y = placing * (column + 0.5, row + 0.5)
        latitude = 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * RADIUS))) - 90.0
        return on_moon(latitude, np.degrees(np.arctan2(x, y)), 9.0 * row - 4.0 * column, origin)

    row, column = np.random.default_rng(0).uniform(15.0, 185.0, (2, 40))
    points = ground(row, column)
    assert_lies_at(surface, points)
    down, across = ground(row + 1, column) - points, ground(row, column + 1) - points
    normal = np.cross(down, across) / np.linalg.norm(np.cross(down, across), axis=1)[:, None]
    contact = surface.touch(points + 3.0 * normal)
    np.testing.assert_allclose(contact.normal, normal, atol=1e-4)
    np.testing.assert_allclose(contact.distance, 3.0, atol=0.01)
    assert contact.spacing == pytest.approx(49.6, abs=0.1)
    assert np.isnan(surface.touch(np.array([[0.0, 0.0, 0.0], [np.nan, 0.0, 0.0]])).distance).all()


@pytest.mark.parametrize("name", ["longlat", "eqc"])
@pytest.mark.parametrize("origin", [(10.0, -0.1, 0.0), (-30.0, 180.0, 0.0), (-87.0, 40.0, 0.0)])
def test_a_whole_planet_has_no_seam(tmp_path, name, origin):
    def height(latitude, longitude):
        return 300.0 * np.cos(np.radians(latitude)) * np.sin(np.radians(longitude))

    cell, (rows, columns) = 1.0 if name == "longlat" else np.radians(RADIUS), np.indices((180, 360)) + 0.5
    placing = Affine(cell, 0, 0, 0, -cell, 90 * cell)
    path = write(tmp_path / "a.tif", "GTiff", f"+proj={name} {MOON}", height(90 - rows, columns), placing)
    spread = np.random.default_rng(0).uniform(-0.6, 0.6, (2, 60))
    places = origin[0] + spread[0], origin[1] + spread[1]
    surface = load(path, world_planet="moon", world_origin=origin)
    assert_lies_at(surface, on_moon(*places, height(*places), origin), 0.03)


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:3857", "EPSG:4326"])
def test_the_earth_s_ellipsoid(tmp_path, crs):
    """PROJ's planet-centred coordinates are the reference."""
    (x,), (y,) = transform("EPSG:4326", crs, [17.5], [60.0])
    cell, (rows, columns) = 0.001 if crs == "EPSG:4326" else 100.0, np.indices((100, 100))
    placing = Affine(cell, 0, x, 0, -cell, y)
    surface = load(
        write(tmp_path / "a.tif", "GTiff", crs, 8.0 * rows + columns, placing), world_origin=[60, 17.5, 50]
    )
    row, column = np.random.default_rng(0).uniform(5.0, 95.0, (2, 20))
    east, north = placing * (column + 0.5, row + 0.5)
    centred = np.array(transform(crs, "EPSG:4978", [x, *east], [y, *north], [50.0, *(8.0 * row + column)])).T
    assert_lies_at(surface, (centred[1:] - centred[0]) @ local_axes(60.0, 17.5).T)


@pytest.mark.parametrize(("code", "latitude"), [(49900, 45.0), (49901, 44.66176), (49902, 45.0)])
def test_planetographic_latitudes_become_planetocentric(tmp_path, code, latitude):
    path = write(tmp_path / "a.tif", crs=f"IAU_2015:{code}", placing=Affine(0.01, 0, -0.15, 0, -0.01, 45.1))
    bounds = load(path, world_planet="mars", world_origin=[latitude, 0.0, 0.0]).bounds
    assert abs(bounds[:, 1].mean()) < 10.0


def test_a_georeferenced_cloud_is_reprojected(tmp_path):
    x, y = np.random.default_rng(0).uniform(0.0, 300.0, (2, 2000)) + np.array([[640_000.0], [6_650_000.0]])
    cloud = laspy.create(point_format=6)
    cloud.header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(CRS.from_epsg(32633).to_wkt()))
    cloud.header.offsets, cloud.header.scales = [x[0], y[0], 0.0], [0.001] * 3
    cloud.x, cloud.y, cloud.z = x, y, 0.1 * (x - x[0])
    cloud.write(tmp_path / "a.las")
    origin = transform("EPSG:4326", "EPSG:4978", [17.5], [60.0], [50.0])
    centred = np.transpose(np.subtract(transform("EPSG:32633", "EPSG:4978", x, y, 0.1 * (x - x[0])), origin))
    points = load(tmp_path / "a.las", world_origin=[60, 17.5, 50]).samples()
    np.testing.assert_allclose(np.sort(points, 0), np.sort(centred @ local_axes(60.0, 17.5).T, 0), atol=2e-3)


def test_with_no_origin_a_projected_model_is_right_or_refused(tmp_path):
    def model(projection, x, y):
        placing = Affine(20, 0, x - 300, 0, -20, y + 200)
        return write(
            tmp_path / "a.tif", "GTiff", f"+proj={projection} {MOON}", np.full((20, 30), 1737450.0), placing
        )

    at_26 = np.radians(26.0 * RADIUS)
    with pytest.raises(
        InputError, match=r"off by 10\.1 %.*world\.planet=moon world\.origin=\[26\.00000,0\.0"
    ):
        load(model("eqc", 0.0, at_26))
    point = np.array([[200.0, 100.0, 50.0]])
    assert load(model("eqc +lat_ts=26", 0.0, at_26)).touch(point + np.array([0, at_26, 0])).distance == 0.0
    with pytest.raises(InputError, match=r"world\.planet needs.*world\.origin=\[-87\."):
        load(model("stere +lat_0=-90", 5e4, 5e4), world_planet="moon", world_latitude=-90)
    centred = model("ortho +lat_0=26 +lon_0=40", 0.0, 0.0)
    fall = load(centred, world_planet="moon", world_latitude=26).touch(point).distance
    assert fall == pytest.approx(5e4 / (2 * RADIUS), abs=1e-3)
    with pytest.raises(InputError, match=r"world\.planet needs"):
        load(centred, world_planet="moon")
    with pytest.raises(InputError, match=r"1737 km in radius.*'earth'\. Set world\.planet=moon"):
        load(centred, world_origin=[26, 40, 0])
    with pytest.raises(InputError, match=r"different coordinate systems.*world\.origin"):
        load(centred, write(tmp_path / "b.tif"))


def test_tiles_have_no_seam_and_a_coarse_model_fills_in(tmp_path):
    fine, paths = hills(0)[:80, :80], [tmp_path / f"{n}.tif" for n in range(6)]
    fine[10:15, 10:15] = np.nan
    write_geotiff(paths[0], np.full((50, 50), 9.0), 30.0)
    for path, (row, column) in zip(paths[1:], [(1, 1), (0, 0), (0, 1), (1, 0)], strict=False):
        write_geotiff(path, fine[40 * row :, 40 * column :][:40, :40], 2.0, (80 * column - 40, 40 - 80 * row))
    write_geotiff(paths[5], fine, 2.0)
    several, whole = load(*paths[:5]), load(paths[5])
    points = np.random.default_rng(0).uniform(-100.0, 100.0, (3000, 3))
    found, expected = several.touch(points), whole.touch(points)
    on_fine = np.isfinite(expected.distance)
    np.testing.assert_allclose(found.distance, np.where(on_fine, expected.distance, points[:, 2] - 9.0))
    np.testing.assert_allclose(found.spacing, np.where(on_fine, 2.0, 30.0))
    grid = np.array([-99.0, -99.0]), (99, 99), 2.0
    np.testing.assert_allclose(several.heights(*grid), np.nan_to_num(whole.heights(*grid), nan=9.0))
    assert len(several.layers) == 2 and several.spacing == pytest.approx(2.0)
    (tmp_path / "a.ply").touch()
    with pytest.raises(InputError, match="Give it alone"):
        load(paths[0], tmp_path / "a.ply")


def test_several_paths_however_they_are_given(tmp_path):
    (tmp_path / "a.yaml").write_text("map: {path: [a.tif, b.lbl]}")
    config = load_config(tmp_path / "a.yaml")
    assert named_files(config) == [f"{tmp_path}/a.tif", f"{tmp_path}/b.lbl"]
    assert config_from_flat(flatten(config)) == config
    assert load_config(None, [f'map.path=["{tmp_path}/a.tif", {tmp_path}/b.lbl]']) == config
    assert load_config(None, ["map.path=/a,b.tif"]).map.path == "/a,b.tif"
    for wrong in ([], [1.0], [""]):
        with pytest.raises(InputError, match=r"for map\.path: it must be a name, or a list of names"):
            config_from_flat({"map.path": wrong})


def test_the_lidar_goes_from_a_coarse_model_to_a_fine_one(tmp_path):
    paths = [str(tmp_path / name) for name in ("coarse.tif", "fine.tif")]
    write_geotiff(paths[0], hills(0).reshape(100, 3, 100, 3).mean(axis=(1, 3)), 6.0)
    write_geotiff(paths[1], hills(0)[:, 230:], 2.0, (230.0, 0.0))
    stage, _ = localiser(paths[0], **{"map.path": paths})
    (first,) = (fix for k in range(2) for fix in stage.process(scan(0.5 * k, LOST, 50.0)))
    there = ABOVE.plus(np.array([210.0, 0.0, 0.0, 0.0, 0.0, 0.0]))
    (second,) = stage.process(scan(9.0, pose=there))
    assert (first.sigma, second.sigma) == pytest.approx((1.5, 0.5))
    assert miss(first) < 1.5 and miss(second, there) < 0.2 and second.travel > first.travel + 5.0
    config = config_from_flat({"map.path": paths})
    estimate = lost_estimate().noted("map", map_fix.first_note(config))
    for sigma, expected in [(1.5, np.hypot(1.0, 0.5))] * 3 + [(0.5, 0.5)] * 3:
        estimate, _ = map_fix.fuse(fix_of(estimate, sigma=sigma), HERE, config, estimate)
        assert sigma_x(estimate) == pytest.approx(expected, rel=0.02)


def test_a_start_that_is_heading_for_the_map(tmp_path):
    write_geotiff(tmp_path / "a.tif", np.ones((50, 50)), 2.0)
    surface, far = load(tmp_path / "a.tif"), (-4e5, 0.0, -3e4)
    check_start(surface, Initial(position=far, velocity=(1700.0, 0.0, 400.0)))
    with pytest.raises(InputError, match="outside the map"):
        check_start(surface, Initial(position=far, velocity=(-1700.0, 0.0, 400.0)))


def brief(flight, duration):
    lidar, imu = replace(flight.lidar, rate=2.0), replace(flight.imu, rate=50.0)
    return replace(flight, duration=duration, lidar=lidar, imu=imu)


def test_one_landing_with_its_map_stored_in_four_ways(tmp_path):
    flight = brief(lunar_descent(0, tmp_path, ORIGIN), 2.0)
    for way in WAYS:
        path = tmp_path / ("a.lbl" if way == "pds3" else "a.tif")
        store(flight.world.ground, ORIGIN, way, path, np.random.default_rng(0), 400.0)
        _, errors, sigmas = fly(replace(flight, settings={**flight.settings, "map.path": str(path)}))
        assert np.linalg.norm(errors[0]) == pytest.approx(160.0, abs=0.1)
        assert np.linalg.norm(errors[-1]) < 0.3 and (np.abs(errors) < 3.0 * sigmas).all(), way


@pytest.mark.parametrize(
    ("name", "planet", "post"), [("mars_ctx.tif", "mars", 20.0), ("aristarchus_3_bands.tif", "moon", 4.76)]
)
def test_real_ground_that_differs_from_its_map(shared_data, name, planet, post):
    _, errors, sigmas = fly(brief(crossing(0, shared_data / "maps" / name, planet), 5.0))
    assert np.linalg.norm(errors[0]) > 24.0 * post and np.linalg.norm(sigmas[-1]) < post
    assert (np.abs(errors) < 3.0 * sigmas).all()
