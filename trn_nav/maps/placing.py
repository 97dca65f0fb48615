"""Where an elevation model lies in the world, or why the parameters cannot put it there."""

import math
from itertools import product

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import ELLIPSOIDS, Ellipsoid
from trn_nav.geometry.rotations import Array
from trn_nav.maps.frames import ModelFrame, Planar, Tangent
from trn_nav.maps.projection import Projection, check_planet, ellipsoid_of, planet_of
from trn_nav.maps.raster import Raster
from trn_nav.maps.units import check_projection
from trn_nav.parameters import Parameters

_TRUE_SCALE = 0.003  # UTM and national grids are within this
_SAME_LATITUDE = 1.0  # deg
_SAME_PLACE = 0.25  # posts


def frames_of(
    rasters: list[Raster], origin: tuple[float, ...] | None, config: Parameters | None, notes: dict[str, str]
) -> list[ModelFrame]:
    """The finest model comes first. `origin` is `map.origin`, and warnings are added to `notes`."""
    site, planet = (config.site, config.world.planet) if config else (None, None)
    for raster in rasters:
        check_planet(raster.path, raster.crs, site.planet if site else planet)
    first = rasters[0]
    if site is not None:
        place: tuple[float, ...] = (site.latitude, site.longitude, site.height)
        return [
            _on_planet(raster, place) if ellipsoid_of(raster.crs) else Planar(raster) for raster in rasters
        ]
    if any(raster.crs != first.crs for raster in rasters):
        raise InputError(
            "The maps in map.path are in different coordinate systems, so none of them is the world's. "
            + _cure(next((raster for raster in rasters if ellipsoid_of(raster.crs)), None))
        )
    if not (shape := ellipsoid_of(first.crs)):
        return [Planar(raster) for raster in rasters]
    if first.crs.is_geographic:
        unit = math.degrees(first.crs.units_factor[1])
        place = (*(origin or unit * first.centre[::-1]), 0.0)
        if config and planet and abs(place[0] - config.world.latitude) > _SAME_LATITUDE:
            notes["map latitude"] = (
                f"The map's origin is at latitude {place[0]:.2f} and world.latitude is "
                f"{config.world.latitude:g}, so the planet turns about the wrong axis. {_cure(first)}"
            )
        return [Tangent(raster, shape, place, lambda a: a / unit, lambda p: p * unit) for raster in rasters]
    check_projection(first.path, first.crs)
    if config and planet:
        place = _own_origin(first, config.world.latitude)
        return [_on_planet(raster, place) for raster in rasters]
    if config:
        _check_scale(first, np.array(config.initial.position))
    return [Planar(raster) for raster in rasters]


def _figure(raster: Raster) -> Ellipsoid:
    """What latitudes and heights refer to, whichever figure the projection was drawn on."""
    shape = ellipsoid_of(raster.crs)
    assert shape is not None
    return ELLIPSOIDS.get(planet_of(shape) or "", Ellipsoid(shape.radius))


def _on_planet(raster: Raster, origin: tuple[float, ...]) -> Tangent:
    projection = Projection(raster.crs)
    return Tangent(raster, _figure(raster), origin, projection.forward, projection.inverse)


def _own_origin(raster: Raster, latitude: float) -> tuple[float, ...]:
    """The projection's origin, if its x and y are east and north from there, as `world.planet` takes them."""
    longitude, own = Projection(raster.crs).inverse(np.zeros((1, 2)))[0]
    if abs(own - latitude) <= _SAME_LATITUDE:
        corners = np.array(list(product(*((0.0, size - 1.0) for size in raster.shape), [0.0])))
        moved = Planar(raster).index(_on_planet(raster, (own, longitude, 0.0)).world(corners))[:, 0] - corners
        if np.abs(moved[:, :2]).max() <= _SAME_PLACE:
            return own, longitude, 0.0
    raise InputError(
        f"world.planet needs a world that is east, north and up from world.latitude, and the x and y of the "
        f"map {raster.path} are not. {_cure(raster)}"
    )


def _check_scale(raster: Raster, start: Array) -> None:
    """A flat world takes the projection's metres as true. They must be so where the run begins."""
    flat = Planar(raster)
    post = np.append(np.clip(flat.index(start[None])[0, 0, :2], 0, raster.shape - 1), 0.0)
    steps = post + np.eye(3, k=-1)
    drawn, true = flat.world(steps), _on_planet(raster, (0.0, 0.0, 0.0)).world(steps)
    stretch = np.linalg.solve((drawn[1:] - drawn[0])[:, :2], true[1:] - true[0])
    if not np.isfinite(stretch).all():  # PROJ does not know it, so nothing can be said
        return
    own = ellipsoid_of(raster.crs) or _figure(raster)
    figure = 1.0 if _figure(raster).flattening else own.radius / _figure(raster).radius
    if (error := np.abs(figure * np.linalg.svd(stretch)[1] - 1.0).max()) > _TRUE_SCALE:
        raise InputError(
            f"The metres of the map {raster.path} are not true: its projection is off by {100 * error:.1f} % "
            f"at the start. {_cure(raster)}"
        )


def _cure(raster: Raster | None) -> str:
    example = ""
    if raster is not None:
        planet = planet_of(_figure(raster))
        if planet is None:
            return "Warp it to a projection that is centred on the site, with gdalwarp."
        longitude, latitude = Projection(raster.crs).inverse(raster.centre[None])[0]
        example = (
            f", such as world.planet={planet} world.origin=[{latitude:.5f},{longitude:.5f},0] at its centre"
        )
    return f"Set world.origin{example}, and give initial.position as east, north and up from there."
