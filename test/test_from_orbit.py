"""Orbital ranges and speeds: J2, and beams past their limits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from trn_nav.filter import strapdown
from trn_nav.filter.process import at_site, site_gravity
from trn_nav.geometry.geodesy import Site
from trn_nav.records import SECOND
from trn_nav.simulation.motion import Motion
from trn_nav.simulation.planet import Planet


def seen_from_the_stars(planet, seconds, position, velocity):
    zero = np.zeros((1, 3))
    motion = Motion(position[None], velocity[None], zero, np.eye(3)[None], zero, zero)
    seen = planet.inertial(motion, np.array([seconds]))
    return np.concatenate((seen.position[0], seen.velocity[0]))


@pytest.mark.parametrize(
    ("site", "within", "bulge"),
    [
        (Site(26.0, 312.5, -1500.0, "moon"), 0.05, 10.0),
        (Site(-40.0, 77.0, 2000.0, "mars"), 0.05, 300.0),
        (Site(31.4, -104.8, 1100.0, "earth"), 1.0, 300.0),  # The simulator has J4, and the filter a constant.
    ],
)
def test_a_free_fall_of_500_km_ends_where_the_simulators_planet_has_it(site, within, bulge):
    planet = Planet.named(site.planet, site.latitude, site.height)
    position, velocity = np.array([-3e5, -2e5, 1.2e5]), np.array([1600.0, 1100.0, 500.0])
    true = solve_ivp(
        lambda _, y: np.concatenate((y[3:], planet.gravitation(y[None, :3])[0])),
        (0.0, 260.0),
        seen_from_the_stars(planet, 0.0, position, velocity),
        rtol=1e-11,
    ).y[:3, -1]

    def miss(field):
        stamps, placed = np.arange(2601) * SECOND // 10, (field.vectors, field.mu, field.oblateness)
        start, rows = np.vstack((np.eye(3), position, velocity)), np.zeros((len(stamps), 10))
        placed = strapdown.place_field(*placed, np.zeros(3))
        end = strapdown.integrate(start, np.zeros(6), stamps, rows, 0, 260 * SECOND, placed, np.zeros(2))[0]
        return np.linalg.norm(seen_from_the_stars(planet, 260.0, end[3], end[4])[:3] - true)

    assert miss(at_site(site)) < within
    assert miss(replace(at_site(site), oblateness=0.0)) > bulge


def test_gravity_at_a_site_is_the_published_figure_or_the_given_one():
    assert site_gravity(Site(0.0, 0.0, 0.0)) == pytest.approx(9.7803253, abs=1e-6)
    assert site_gravity(Site(90.0, 0.0, 0.0)) == pytest.approx(9.8321849, abs=1e-6)
    assert site_gravity(Site(45.0, 0.0, 1000.0)) == pytest.approx(9.8061978 - 3.085e-3, abs=5e-6)
    assert site_gravity(Site(0.0, 0.0, 0.0, "mars")) == pytest.approx(3.707, abs=1e-3)
    field = at_site(Site(45.0, 0.0, 0.0, "mars"), gravity=3.7)
    placed = strapdown.place_field(field.vectors, field.mu, field.oblateness, np.zeros(3))
    assert strapdown.field_acceleration(placed, np.zeros(3), np.zeros(3))[2] == pytest.approx(-3.7)
