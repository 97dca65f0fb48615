"""Match points with the sharpest shapes of a voxel map.

Voxel sizes are powers of two in metres, so one map serves a whole descent. A point has LEVELS sizes, starting
from the one that suits its cell. Matches are columns of one array, so that sums over them run in vector
registers.
"""

import math

import numpy as np

from trn_nav.compiled import element_kernel, kernel, out_of_line, prefetch
from trn_nav.geometry.pose import Rigid
from trn_nav.geometry.triples import Array, Triple, apply, cross, dot, scaled, sub, transposed
from trn_nav.sensors.lidar.registration import shapes
from trn_nav.sensors.lidar.registration.depth_image import columns_of
from trn_nav.sensors.lidar.registration.hashing import (
    EMPTY,
    LEVEL,
    NUMBER,
    ahead,
    cell_key,
    coarser_key,
    doublings,
    find,
    power_of_two,
    unsigned,
)

LEVELS, _TOP = 4, 3  # and the last of them, which is also a mask of two bits
# Rows of the matches, each of which holds a point along one axis. JACOBIAN is the residual's, TILTS are two
# errors of that axis, and ARM reaches from the sensor to the shape. POINT is the point's number.
JACOBIAN, RESIDUAL, VARIANCE, TILTS, ARM, POINT, MATCH_ROWS = 0, 6, 7, 8, 14, 17, 18
# Columns of a memo: what was last looked up for a point, its voxel's row or EMPTY, and one that nobody reads.
SOUGHT, CHOSEN, _PASSED_OVER = range(3)

_SMALLEST, _LARGEST = 0.125, 23  # m, and in doublings of that. A smaller voxel would hold only noise.
_CELLS_PER_VOXEL = 1.5  # small, since the plane of a large voxel cuts the curve of a wall and bends the map
_LOOSE_LEVELS = 1  # above a point's first, in which it may match a shape that is no plane


def new_memo(count: int) -> Array:
    """With a memo, a point that has not left its voxel keeps its shape. The map must not change meanwhile."""
    return np.full((count, 3), EMPTY, np.int64)


@kernel
def size_of(key: int) -> float:
    return _SMALLEST * power_of_two(key >> LEVEL)


@element_kernel
def column(values: Array, first: int, n: int) -> Triple:
    return values[first, n], values[first + 1, n], values[first + 2, n]


@element_kernel
def put_column(values: Array, first: int, n: int, v: Triple) -> None:
    values[first, n], values[first + 1, n], values[first + 2, n] = v


@out_of_line
@kernel
def place(points: Array, pose: Rigid) -> tuple[Array, Array, Array]:
    """The points' rays in the map's axes, as columns; the keys of their first voxels, whose size is the
    nearest to what suits their cells; and keys to 4 x 4 x 64 parts of those."""
    rays, (R, sensor) = columns_of(points), pose
    keys, parts = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    for n in range(len(points)):
        x, y, z = ray = apply(R, column(rays, 0, n))
        put_column(rays, 0, n, ray)
        level = min(max(doublings(rays[3, n], _SMALLEST * math.sqrt(2.0) / _CELLS_PER_VOXEL), 0), _LARGEST)
        place = shapes.on_grid(x + sensor[0], y + sensor[1], z + sensor[2])
        x, y, z = scaled(power_of_two(-level) / _SMALLEST, place)
        keys[n], parts[n] = cell_key(x, y, z, level), cell_key(4.0 * x, 4.0 * y, 64.0 * z, 0)
    return rays, keys, parts


@kernel
def _shaped(voxels: Array, rows: Array, keys: Array, up: Triple) -> Array:
    """Where in `rows` the voxels may have a shape. Those whose shape is stale are fitted."""
    shaped, stale, count, due = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), 0, 0
    for k in range(len(rows)):
        prefetch(voxels, ahead(rows, k), 0)
        voxel = voxels[rows[k]]
        shaped[unsigned(count)] = stale[unsigned(due)] = k
        count += (voxel.count > voxel.due) | (voxel.state != shapes.SHAPELESS)
        due += voxel.count > voxel.due
    for k in range(due):
        for line in range(1, 5):
            prefetch(voxels, rows[stale[min(k + 4, due - 1)]], line)
        voxel = voxels[rows[stale[k]]]
        if voxel.count > voxel.due:
            shapes.fit(voxel, size_of(keys[stale[k]]), up)
    return shaped[:count]


@kernel
def _first_questions(keys: Array, memo: Array, sigma: float, loosest: int) -> Array:
    """For the points that the memo does not answer. Voxels that are small beside the sigma are passed over.

    A question is a point's number times LEVELS, plus how many levels above its first the voxel lies.
    """
    questions, finest, count = np.empty(len(keys), np.int64), doublings(3.0 * sigma, _SMALLEST), 0
    for n in range(len(keys)):
        level = keys[n] >> LEVEL
        first, loose = min(max(finest - level, 0), _TOP), min(max(loosest - level, _LOOSE_LEVELS), _TOP)
        sought = keys[n] ^ (first + LEVELS * loose) << LEVEL
        new = int(memo[n, SOUGHT] != sought)
        memo[n, SOUGHT], memo[n, CHOSEN] = sought, memo[n, CHOSEN] | new * EMPTY
        questions[unsigned(count)], count = LEVELS * n + first, count + new
    return questions[:count]


@kernel
def _next_questions(questions: Array) -> Array:
    """One level up, in place, but for those at the top."""
    count = 0
    for k in range(len(questions)):
        question = questions[k]
        questions[unsigned(count)], count = question + 1, count + (question & _TOP < _TOP)
    return questions[:count]


@kernel
def _choose(
    table: Array, voxels: Array, rays: Array, keys: Array, memo: Array, up: Triple, sigma: float
) -> None:
    """Note each point's sharpest shape in the memo. No voxel is looked at beyond the first good plane.

    Few of these tests could be predicted, so none is a branch: EMPTY is the last row, which has no shape.
    """
    loosest = doublings(12.0 * sigma, _SMALLEST) - 1  # A large, loose shape takes in whatever has moved.
    questions = _first_questions(keys, memo, sigma, loosest)
    while len(questions):
        wanted = np.empty(len(questions), np.int64)
        for k in range(len(wanted)):
            wanted[k] = coarser_key(keys[questions[k] >> 2 & NUMBER], questions[k] & _TOP)
        rows = find(table, wanted)
        shaped = _shaped(voxels, rows, wanted, up)
        for m in range(len(shaped)):
            prefetch(voxels, rows[unsigned(ahead(shaped, m))], 0)
            k = shaped[m] & NUMBER
            row, question = rows[k], questions[k]
            voxel, point = voxels[unsigned(row)], question >> 2 & NUMBER
            chosen, state = memo[point, CHOSEN], voxel.state
            small = (question & _TOP <= _LOOSE_LEVELS) | (wanted[k] >> LEVEL <= loosest)
            in_front = dot((voxel.nx, voxel.ny, voxel.nz), column(rays, 0, point)) > 0.0
            usable = (small | (state == shapes.PLANE)) & (in_front | (state == shapes.LINE))
            better = usable & (voxel.score < voxels[chosen].score)
            done = (voxel.sharp > 0) | (~better & (chosen != EMPTY) & (state != shapes.SHAPELESS))
            memo[point, _PASSED_OVER - better], questions[k] = row, question | _TOP * done
        questions = _next_questions(questions)


@kernel
def _holds(voxels: Array, memo: Array) -> Array:
    """Twice the number of each point that has a shape. A line holds it a second time, with 1 added."""
    holds, count = np.empty(2 * len(memo) + 1, np.int64), 0
    for n in range(len(memo)):
        row = memo[n, CHOSEN]
        holds[unsigned(count)], holds[unsigned(count + 1)] = 2 * n, 2 * n + 1
        count += np.int64(row != EMPTY) + (voxels[row].state == shapes.LINE)
    return holds[:count]


@out_of_line
@kernel
def match(table: Array, voxels: Array, points: Array, memo: Array, pose: Rigid, sigma: float) -> Array:
    """The matches of points that are seen from this pose, and may be off by `sigma` metres."""
    rays, keys, _ = place(points, pose)
    _choose(table, voxels, rays, keys, memo, transposed(pose[0])[2], sigma)
    holds, sensor = _holds(voxels, memo), pose[1]
    matches = np.empty((MATCH_ROWS, len(holds)))
    for k in range(len(holds)):
        for line in (0, 3, 4):
            prefetch(voxels, memo[ahead(holds, k) >> 1 & NUMBER, CHOSEN], line)
        n = holds[k] >> 1 & NUMBER
        voxel = voxels[unsigned(memo[n, CHOSEN])]
        u, v = (voxel.ux, voxel.uy, voxel.uz), (voxel.vx, voxel.vy, voxel.vz)
        axis, variance, tilt = (voxel.nx, voxel.ny, voxel.nz), voxel.n_variance, voxel.nv_tilt
        if holds[k] & 1:
            axis, variance, tilt = u, voxel.u_variance, voxel.uv_tilt
        # The lever reaches the shape's centre, where its axes are true. Taken to the point, it would
        # make the facets of a round tunnel seem to resist a roll.
        arm = sub((voxel.cx, voxel.cy, voxel.cz), sensor)
        offset, u, v = sub(column(rays, 0, n), arm), scaled(voxel.nu_tilt, u), scaled(tilt, v)
        put_column(matches, JACOBIAN, k, axis)
        put_column(matches, JACOBIAN + 3, k, cross(arm, axis))
        put_column(matches, TILTS, k, u)
        put_column(matches, TILTS + 3, k, v)
        put_column(matches, ARM, k, arm)
        matches[RESIDUAL, k], matches[POINT, k] = dot(axis, offset), n
        matches[VARIANCE, k] = variance + dot(u, offset) ** 2 + dot(v, offset) ** 2
    return matches
