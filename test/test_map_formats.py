"""The archives' formats. GDAL writes them or reads them too, and the product's own readers must agree."""

import os
import re

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

from trn_nav.config.loading import config_from_flat
from trn_nav.errors import InputError
from trn_nav.maps.loading import map_of
from trn_nav.maps.parameters import MapParameters
from trn_nav.maps.projection import Projection
from trn_nav.maps.raster import Raster

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

MOON = "+R=1737400"
HEIGHTS = np.random.default_rng(0).integers(-900, 900, (20, 30)).astype(float)
PLACING = Affine(20.0, 0.0, 150_000.0, 0.0, -20.0, 230_000.0)
LABEL = """PDS_VERSION_ID = "PDS3"
/* ^IMAGE = "other.img" */
DESCRIPTION = "Over two lines, with
  END and LINES = 7 in them."
OBJECT = UNCOMPRESSED_FILE
  RECORD_TYPE = FIXED_LENGTH
  RECORD_BYTES = 120
  ^IMAGE = "A.IMG"
  OBJECT = IMAGE
    LINES = 20
    LINE_SAMPLES = 30
    SAMPLE_TYPE = PC_REAL
    SAMPLE_BITS = 32
    UNIT = KILOMETER
    SCALING_FACTOR = 1
    OFFSET = 1737.4
    MISSING_CONSTANT = 16#3F800000#
  END_OBJECT = IMAGE
END_OBJECT = UNCOMPRESSED_FILE
OBJECT = IMAGE_MAP_PROJECTION
  ^DATA_SET_MAP_PROJECTION = "DSMAP.CAT"
  MAP_PROJECTION_TYPE = "POLAR STEREOGRAPHIC"
  A_AXIS_RADIUS = 1737.4 <km>
  C_AXIS_RADIUS = 1737.4 <km>
  CENTER_LATITUDE = -90 <deg>
  CENTER_LONGITUDE = 20 <deg>
  MAP_SCALE = 20 <m/pix>
  LINE_PROJECTION_OFFSET = 3791.5 <pix>
  SAMPLE_PROJECTION_OFFSET = -200.5 <pix>
END_OBJECT
END
"""


def write(
    path, driver="GTiff", crs=f"+proj=eqc {MOON}", values=HEIGHTS, placing=PLACING, about=(), **options
):
    bands = values.reshape(-1, *values.shape[-2:])
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    options = {"dtype": "float32", "transform": placing, "crs": crs, **size, **options}
    with rasterio.open(path, "w", driver=driver, **options) as file:
        for name, value in dict(about).items():
            setattr(file, name, value)
        file.write(bands.astype(options["dtype"]))
    return path


def pds3(folder, *changes):
    text = LABEL
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (HEIGHTS / 1000).astype("<f4").tofile(folder / "a.img")
    (folder / "a.lbl").write_text(text, newline="\r\n")
    return folder / "a.lbl"


def heights(path, **settings):
    raster = Raster(path, MapParameters(**settings))
    return raster.read(np.zeros(2, int), raster.shape, 1)


def corners(path):
    """The longitudes and latitudes of two posts."""
    raster = Raster(path, MapParameters())
    return Projection(raster.crs).inverse(raster.places(np.array([[0, 0], [19, 29]]))) % 360.0


@pytest.mark.parametrize(
    "projection",
    [
        "stere +lat_0=-90 +lon_0=30",
        "eqc +lat_ts=25 +lon_0=180",
        "sinu +lon_0=40",
        "tmerc +lat_0=10 +lon_0=40 +k=0.999",
        "lcc +lat_0=30 +lat_1=20 +lat_2=45 +lon_0=10",
        "longlat",
    ],
)
@pytest.mark.parametrize(("name", "driver"), [("a.xml", "PDS4"), ("a.cub", "ISIS3"), ("a.asc", "AAIGrid")])
def test_each_format_lies_where_a_geotiff_does(tmp_path, name, driver, projection):
    placing = Affine(0.01, 0, 40, 0, -0.01, 26) if projection == "longlat" else PLACING
    crs = f"+proj={projection} {MOON}"
    path = write(tmp_path / name, driver, crs, placing=placing)
    np.testing.assert_array_equal(heights(path), HEIGHTS)
    np.testing.assert_allclose(
        corners(path), corners(write(tmp_path / "b.tif", crs=crs, placing=placing)), 1e-9
    )


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.cub", "ISIS3", {"tiled": "YES", "blockxsize": 16, "blockysize": 8}),
        ("a.lbl", "ISIS3", {"data_location": "EXTERNAL"}),
        ("a.lbl", "ISIS3", {"data_location": "GEOTIFF"}),
        ("a.xml", "PDS4", {"interleave": "BIP"}),
        ("a.xml", "PDS4", {"interleave": "BIL"}),
        ("a.tif", "GTiff", {}),
    ],
)
def test_layouts_of_scaled_radii_with_a_hole(tmp_path, name, driver, options):
    values, about = np.array([0 * HEIGHTS, HEIGHTS]), {"scales": [0.5] * 2, "offsets": [1737400.0] * 2}
    values[1, 3, 4] = -32768
    path = write(tmp_path / name, driver, values=values, about=about, dtype="int16", nodata=-32768, **options)
    np.testing.assert_array_equal(heights(path, band=2), np.where(values[1] < -999, np.nan, HEIGHTS / 2))


def test_a_pds3_label_and_its_image(tmp_path):
    path = pds3(tmp_path)
    np.testing.assert_allclose(heights(path), HEIGHTS, atol=1e-3)
    path.write_text(re.sub(".*UNCOMPRESSED_FILE", "", path.read_text()))  # as most labels are
    with rasterio.open(path) as file:
        same = write(tmp_path / "b.tif", crs=file.crs, placing=file.transform)
    np.testing.assert_allclose(corners(path), corners(same), 1e-10)
    with pytest.raises(InputError, match=r"Give its label, .*a\.lbl"):
        heights(tmp_path / "a.img")
    for pointer in ("21", "2401 <BYTES>", '("b.img", 21)'):
        text = pds3(tmp_path, ('"A.IMG"', pointer)).read_bytes()
        (tmp_path / "b.img").write_bytes(
            text.ljust(2400) + np.float32(1).tobytes() + (tmp_path / "a.img").read_bytes()[4:]
        )
        found = heights(tmp_path / "b.img").ravel()
        assert np.isnan(found[0]) and found[1:] == pytest.approx(HEIGHTS.ravel()[1:], abs=1e-3)


@pytest.mark.parametrize("first", [0, 1], ids=["as LOLA", "as MOLA"])
def test_a_pds3_label_s_latitudes_settle_how_it_counts_pixels(tmp_path, first):
    scale = "0.474 MAP_RESOLUTION = 64 MAXIMUM_LATITUDE = 30 MINIMUM_LATITUDE = 29.6875"
    changes = [("POLAR STEREOGRAPHIC", "SIMPLE CYLINDRICAL"), ("-90", "0"), ("20 <m/pix>", scale)]
    path = pds3(tmp_path, *changes, ("3791.5", str(1919.5 + first)), ("-200.5", str(-64.5 + first)))
    assert corners(path)[0] == pytest.approx([21 + 1 / 128, 30 - 1 / 128], abs=1e-9)


def labelled(folder, kind):
    """A label, and the name by which it knows its image."""
    if kind == "PDS3":
        return pds3(folder), "A.IMG"
    if kind == "PDS4":
        return write(folder / "a.xml", kind), "a.img"
    return write(folder / "a.lbl", kind, data_location="EXTERNAL"), "a.cub"


@pytest.mark.parametrize("kind", ["PDS3", "PDS4", "ISIS3"])
def test_a_label_opens_only_its_own_image_beside_it(tmp_path, kind):
    (folder := tmp_path / "maps").mkdir()
    (folder / "below").mkdir()
    path, name = labelled(folder, kind)
    text, image = path.read_text(), folder / name.lower()
    (tmp_path / "link.lbl").symlink_to(path)
    np.testing.assert_allclose(heights(tmp_path / "link.lbl"), HEIGHTS, atol=1e-3)
    for copy in (tmp_path / "out.img", folder / "below/out.img"):
        copy.write_bytes(image.read_bytes())
    (folder / "link.img").symlink_to(tmp_path / "out.img")
    for other in (
        "../out.img",
        "..\\out.img",
        "below/out.img",
        tmp_path / "out.img",
        "/vsimem/a",
        "link.img",
    ):
        path.write_text(text.replace(name, str(other)))
        with pytest.raises(InputError, match="only its own image beside it"):
            heights(path)
    os.mkfifo(folder / "pipe")
    for other in ("absent.img", "pipe", "below"):
        path.write_text(text.replace(name, other))
        with pytest.raises(InputError, match="no readable file in its folder"):
            heights(path)
    path.write_text(text)
    image.write_bytes(image.read_bytes()[:2000])
    with pytest.raises(InputError, match="cut short"):
        heights(path)


@pytest.mark.parametrize("kind", ["PDS3", "PDS4", "ISIS3"])
def test_a_damaged_label_is_read_or_refused(tmp_path, kind):
    path, _ = labelled(tmp_path, kind)
    lines, refused = path.read_text().splitlines(), 0
    for n, line in enumerate(lines):
        for other in {"", line.replace("0", "9e99"), line.replace("3", "-")} - {line}:
            path.write_text("\n".join([*lines[:n], other, *lines[n + 1 :]]))
            try:
                Raster(path, MapParameters())
            except InputError:
                refused += 1
    assert refused > 20


def test_labels_that_cannot_serve(tmp_path):
    for change, cause in {
        ("PC_REAL", "VAX_REAL"): "VAX_REAL",
        ("POLAR STEREOGRAPHIC", "OBLIQUE CYLINDRICAL"): "OBLIQUE CYLINDRICAL.*gdal_translate",
        ("OBJECT = UNCOMP", "OBJECT = COMP"): "compressed",
        ("<m/pix>", "<cubit>"): "cubit",
    }.items():
        with pytest.raises(InputError, match=cause):
            heights(pds3(tmp_path, change))
    path = write(tmp_path / "b.xml", "PDS4")
    path.write_text(path.read_text().replace("<Product_O", '<!DOCTYPE a [<!ENTITY b "c">]><Product_O', 1))
    with pytest.raises(InputError, match="DOCTYPE"):
        heights(path)


def test_an_esri_grid_and_its_coordinate_system(tmp_path):
    (folder := tmp_path / "maps").mkdir()
    grid = "ncols 2\nnrows 2\nxllcenter 10\nyllcenter 20\ncellsize {}\nNODATA_value -1\n1 2\n3 4\n"
    (folder / "a.txt").write_text(grid.format(2))
    surface = map_of(config_from_flat({"map.path": str(folder / "a.txt")}))
    assert surface.heights(np.array([9.5, 19.5]), (1, 1), 2.0).item() == pytest.approx(2.75)
    (folder / "a.txt").write_text(grid.format(0.0003))
    with pytest.raises(InputError, match=r"as if in degrees.*a\.prj"):
        heights(folder / "a.txt")
    (folder / "a.prj").symlink_to(write(tmp_path / "b.asc", "AAIGrid").with_suffix(".prj"))
    with pytest.raises(InputError, match="a link out of its folder"):
        heights(folder / "a.txt")


def test_radii_are_told_from_heights(tmp_path):
    path = tmp_path / "a.tif"
    for values, about in (
        (HEIGHTS + 1737400, {}),
        (HEIGHTS / 1000, {"offsets": [1737.4]}),
        (HEIGHTS / 1000 + 1737.4, {"units": ["km"]}),
        (HEIGHTS / 1000, {"offsets": [1737400.0], "units": ["km"]}),
    ):
        np.testing.assert_allclose(
            heights(write(path, values=values, about=about, dtype="float64")), HEIGHTS, atol=1e-6
        )
    write(path, values=HEIGHTS / 1000 + 1737.4, dtype="float64")
    with pytest.raises(InputError, match=r"map\.units=km or map\.units=m"):
        heights(path)
    np.testing.assert_allclose(heights(path, units="km"), HEIGHTS, atol=1e-6)
    assert heights(path, units="m").mean() == pytest.approx(1737.4, abs=0.1)


def test_the_band_of_heights(tmp_path):
    path, values = tmp_path / "a.tif", np.array([HEIGHTS % 7, HEIGHTS % 5, HEIGHTS])
    write(path, values=values, about={"descriptions": ["dem_slope", "rocks", "site_dem"]})
    np.testing.assert_array_equal(heights(path), HEIGHTS)
    np.testing.assert_array_equal(heights(path, band=2), HEIGHTS % 5)
    with pytest.raises(InputError, match=r"no band 4.*3 site_dem"):
        heights(path, band=4)
    assert "band 1 is taken" in Raster(write(path, values=values), MapParameters()).warnings["map band"]
    with pytest.raises(InputError, match=r"like a picture.*map\.band"):
        heights(write(path, values=values % 200, dtype="uint8"))
