"""The world's pull on a body, compiled: gravity, with the centrifugal and Coriolis terms of a turning frame.

`field` is a GravityField in the node frame as a 4x3 array: uniform field, centre, rate, and (mu, the node's
heading, oblateness).
"""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.matrices import zeros
from trn_nav.geometry.rotations import rotation
from trn_nav.geometry.triples import (
    NULL,
    UNIT,
    UP,
    Array,
    Matrix,
    Triple,
    add,
    apply,
    cross,
    crossing,
    dot,
    mix,
    mixed,
    multiple,
    outer,
    part,
    row,
    scaled,
    sub,
    times,
)


@kernel
def place_field(world: Array, mu: float, oblateness: float, origin: Array) -> Array:
    """The `field` array, from a GravityField's three vectors and the node frame's origin."""
    field = zeros(4, 3)
    cosine, sine = math.cos(origin[2]), math.sin(origin[2])
    for n in range(3):
        x, y = world[n, 0] - origin[0] * (n == 1), world[n, 1] - origin[1] * (n == 1)
        field[n, 0], field[n, 1], field[n, 2] = cosine * x + sine * y, cosine * y - sine * x, world[n, 2]
    field[3, 0], field[3, 1], field[3, 2] = mu, origin[2], oblateness
    return field


@kernel
def _uniform(field: Array) -> bool:
    """Whether the world is flat and still, as in most runs. Its other terms would double a step's cost."""
    return not (field[2, 0] or field[2, 1] or field[2, 2] or field[3, 0])


@kernel
def _pull(field: Array, radius: Triple) -> float:
    """Of the mass at the centre, over the distance."""
    square = dot(radius, radius)
    return field[3, 0] / (square * math.sqrt(square)) if field[3, 0] > 0.0 else 0.0


@kernel
def _bulge(field: Array, radius: Triple) -> tuple[float, Triple, Triple, float]:
    """For J2: its strength over the distance, the unit radius, the pole, and the sine of the latitude."""
    square, rate = dot(radius, radius), row(field, 2)
    out, pole = scaled(1.0 / math.sqrt(square), radius), scaled(1.0 / math.sqrt(dot(rate, rate)), rate)
    return 1.5 * field[3, 2] * _pull(field, radius) / square, out, pole, dot(out, pole)


@kernel
def acceleration(field: Array, position: Triple, velocity: Triple) -> Triple:
    if _uniform(field):
        return row(field, 0)
    rate, radius = row(field, 2), sub(position, row(field, 1))
    turning = cross(rate, mix(1.0, cross(rate, radius), 2.0, velocity))
    result = sub(mix(1.0, row(field, 0), -_pull(field, radius), radius), turning)
    if not field[3, 2]:
        return result
    strength, _, pole, sine = _bulge(field, radius)
    return mix(1.0, result, strength, mix(5.0 * sine * sine - 1.0, radius, -2.0 * dot(radius, pole), pole))


@kernel
def field_acceleration(field: Array, position: Array, velocity: Array) -> Array:
    """The same, on arrays."""
    result = np.empty(3)
    result[0], result[1], result[2] = acceleration(field, part(position, 0), part(velocity, 0))
    return result


@kernel
def _gradient(field: Array, radius: Triple) -> Matrix:
    spin = crossing(row(field, 2))
    gradient = multiple(-1.0, times(spin, spin))
    pull = _pull(field, radius)
    if pull:
        tide = mixed(3.0 / dot(radius, radius), outer(radius, radius), -1.0, UNIT)
        gradient = mixed(1.0, gradient, pull, tide)
    if not field[3, 2]:
        return gradient
    strength, out, pole, sine = _bulge(field, radius)
    along_out = outer(out, mix(5.0 - 35.0 * sine * sine, out, 10.0 * sine, pole))
    along_pole = outer(pole, mix(10.0 * sine, out, -2.0, pole))
    bulge = mixed(5.0 * sine * sine - 1.0, UNIT, 1.0, mixed(1.0, along_out, 1.0, along_pole))
    return mixed(1.0, gradient, strength, bulge)


@kernel
def jacobians(field: Array, position: Triple, velocity: Triple) -> tuple[Matrix, Matrix, Matrix]:
    """Of `acceleration`, by position, by velocity, and by the node's origin, which places it in the field."""
    by_heading = cross(acceleration(field, position, velocity), UP)
    if _uniform(field):
        return NULL, NULL, outer(by_heading, UP)
    gradient, coriolis = _gradient(field, sub(position, row(field, 1))), crossing(scaled(-2.0, row(field, 2)))
    x, y, z = add(by_heading, add(apply(gradient, cross(UP, position)), apply(coriolis, cross(UP, velocity))))
    a, b, c = times(gradient, rotation((0.0, 0.0, -field[3, 1])))
    return gradient, coriolis, ((a[0], a[1], x), (b[0], b[1], y), (c[0], c[1], z))
