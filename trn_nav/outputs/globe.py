"""The estimate's place on the planet."""

from trn_nav.geometry.geodesy import Site
from trn_nav.records import Origin


def site_of(origin: Origin) -> Site:
    return Site(origin.latitude, origin.longitude, origin.height)
