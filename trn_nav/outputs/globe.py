"""The estimate's place on the planet."""

from dataclasses import dataclass

import numpy as np

from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.rotations import Array
from trn_nav.outputs.odometry import UNKNOWN_VARIANCE, Odometry
from trn_nav.records import Origin

_UNKNOWN, _KNOWN = 0, 3  # NavSatFix's types of covariance


@dataclass(frozen=True, slots=True, eq=False)
class GeodeticFix:
    """What a NavSatFix says."""

    stamp: int
    frame: str  # whose place it is
    place: Array  # (3,) latitude and longitude in degrees, and height above the ellipsoid
    covariance: Array  # (3, 3) east, north and up at that place
    covariance_type: int = _UNKNOWN


def site_of(origin: Origin) -> Site:
    return Site(origin.latitude, origin.longitude, origin.height)


def origin_fix(site: Site, stamp: int, frame: str) -> GeodeticFix:
    return GeodeticFix(stamp, frame, np.array([site.latitude, site.longitude, site.height]), np.zeros((3, 3)))


def fix_of(in_map: Odometry, site: Site) -> GeodeticFix:
    place, covariance = site.geodetic(in_map.pose[:3]), in_map.covariances[0, :3, :3]
    axes = site.axes_at(place[0], place[1])
    kind = _UNKNOWN if covariance[0, 0] == UNKNOWN_VARIANCE else _KNOWN
    return GeodeticFix(in_map.stamp, in_map.child_frame, place, axes.T @ covariance @ axes, kind)
