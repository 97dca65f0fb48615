"""A fixed-interval smoother: the modified Bryson-Frazier form, over every step that the filter took.

Each state is corrected by every later innovation, as if it had been cloned and kept to the end. Carried
backwards, all those corrections are one vector and one matrix, the adjoint. No covariance is inverted, so
clones and keyframe resets, which leave it singular, need no care.

The adjoint passes an update by the optimal gain, whichever the filter used. So with considered states the
covariance is still that of the errors, and never above the filter's. Rauch, Tung and Striebel's form gives
the same on a plain Kalman filter, and with considered states can be several times worse than no smoothing.

The run is cut into segments. Each is reduced, as it settles, to what its states make of the adjoint at its
end. Those wait on disk until the run is over, so memory does not grow with it.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import numpy as np

from trn_nav.filter.lateness import PACE
from trn_nav.filter.state import FIXED_SIZE, POSE, VELOCITY, Constants, ErrorStep, Estimate, Innovation
from trn_nav.filter.unaligned import ANGLE, TURN, in_true_world
from trn_nav.geometry import Array, Pose

_HELD = 16_000_000  # bytes of steps, at which a segment ends
_KEPT = FIXED_SIZE + 4  # the errors that are smoothed: the fixed states, then `_extras` or else zeros
Extras = tuple[dict[str, Array], dict[str, Any]]  # blocks of constants, and notes


class Adjoint(NamedTuple):
    """What later innovations say of an error of covariance P: its mean is P @ pull.

    They take P root' root P off its covariance. A root keeps the digits that a wide start would cost.
    """

    pull: Array
    root: Array

    @staticmethod
    def nothing(size: int) -> "Adjoint":
        return Adjoint(np.zeros(size), np.zeros((0, size)))


@dataclass(frozen=True, slots=True, eq=False)
class Segment:
    """Some seconds of a run, smoothed by its own innovations. Arrays of states are stacked."""

    stamp: int  # of its end
    last: bool  # whether the run ends there
    own: Adjoint  # at its start
    transition: Array  # of errors, from its start to its end
    stamps: list[int]  # of the states that users get
    means: Array  # as filtered: see `_packed`
    extras: list[Extras]
    errors: Array  # of their kept states
    covariances: Array  # of those
    crosses: Array  # between those and the error at the end
    body: Pose


class Segmenter:
    """The forward half. It takes the settled past in order, and gives a Segment now and then."""

    def __init__(self) -> None:
        self._past: list[ErrorStep | Estimate] = []
        self._newest: Estimate | None = None

    def add(self, steps: tuple[ErrorStep, ...], estimate: Estimate, wanted: bool) -> list[Segment]:
        """The steps that led to an estimate, and whether that one is to be smoothed."""
        self._past += [*steps, estimate] if wanted else steps
        self._newest = estimate
        full = len(self._past) * estimate.covariance.nbytes > _HELD
        return [self._close(estimate, last=False)] if full else []

    def finish(self) -> list[Segment]:
        newest, self._newest = self._newest, None
        return [self._close(newest, last=True)] if newest else []

    def _close(self, end: Estimate, last: bool) -> Segment:
        past, self._past, size = self._past, [], end.size
        wanted = [item for item in past if isinstance(item, Estimate)]
        count = len(wanted)
        errors, covariances = np.zeros((count, _KEPT)), np.zeros((count, _KEPT, _KEPT))
        crosses = np.zeros((count, _KEPT, size))
        # A step acts alike on the transition to the end, on the pull and on the root, so they are stacked.
        rows = np.eye(size + 1, size)
        for item in reversed(past):
            if isinstance(item, Estimate):
                count, kept = count - 1, _kept(item)
                P = item.covariance[kept]
                seen, n = P @ rows.T, len(P)
                crosses[count, :n], errors[count, :n], known = (
                    seen[:, :size],
                    seen[:, size],
                    seen[:, size + 1 :],
                )
                covariances[count, :n, :n] = P[:, kept] - known @ known.T
            elif isinstance(item, Innovation):
                rows = np.vstack((rows - rows @ item.cross @ item.root, item.root))
                rows[size] += item.pull
                if len(rows) > 3 * size:
                    rows = np.vstack((rows[: size + 1], _squared_off(rows[size + 1 :])))
            else:
                rows = rows @ item
        own, stamps = Adjoint(rows[size], rows[size + 1 :]), [estimate.stamp for estimate in wanted]
        means = np.array([_packed(estimate) for estimate in wanted])
        extras = [_extras(estimate) for estimate in wanted]
        states = stamps, means, extras, errors, covariances, crosses
        return Segment(end.stamp, last, own, rows[:size], *states, end.body)


class Smoother:
    """The backward half. It keeps the segments of any number of runs in a scratch file of its own."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._places: list[int] = []

    def __len__(self) -> int:
        return len(self._places)

    def add(self, segment: Segment) -> None:
        self._places.append(self._store(segment))

    def estimates(self) -> Iterator[Estimate]:
        """The fixed states of each wanted estimate, given the whole of its run. In the order of coming."""
        for place in self._sweep_back()[::-1]:
            body, *states = self._load(place)
            yield from (_unpacked(body, *state) for state in zip(*states, strict=True))

    def _sweep_back(self) -> list[int]:
        """Where each segment's smoothed states have been stored, the last first."""
        places, later, pivot = [], None, None
        for place in reversed(self._places):
            segment: Segment = self._load(place)
            if segment.last or later is None:
                later, pivot = Adjoint.nothing(len(segment.transition)), None
            # The first fix moves the search's pivot, and the states before it are placed by that fix.
            for _, notes in reversed(segment.extras):
                if TURN in notes and pivot is not None:
                    notes[TURN] = replace(notes[TURN], pivot=pivot)
                pivot = notes[TURN].pivot if TURN in notes else None
            known = segment.crosses @ later.root.T
            errors = segment.errors + segment.crosses @ later.pull
            covariances = segment.covariances - known @ known.swapaxes(1, 2)
            states = segment.stamps, segment.means, segment.extras, errors, covariances
            places.append(self._store((segment.body, *states)))
            root = np.vstack((segment.own.root, later.root @ segment.transition))
            pull = segment.own.pull + later.pull @ segment.transition
            later = Adjoint(pull, _squared_off(root))
        return places

    def _store(self, value: object) -> int:
        place = self._scratch.seek(0, 2)
        pickle.dump(value, self._scratch, pickle.HIGHEST_PROTOCOL)
        return place

    def _load(self, place: int) -> Any:
        self._scratch.seek(place)
        return pickle.load(self._scratch)


def _extras(estimate: Estimate) -> Extras:
    """What else users' states are made of: a heading that is yet to be found, and a late IMU."""
    notes = {TURN: estimate.notes[TURN]} if TURN in estimate.blocks else {}
    names = [TURN, ANGLE] if notes else []
    if (pace := estimate.notes.get(PACE)) and pace.block in estimate.blocks:
        notes[PACE], names = pace, [*names, pace.block]
    return {name: estimate.constants(name) for name in names}, notes


def _kept(estimate: Estimate) -> slice | Array:
    spans = [estimate.span(name) for name in _extras(estimate)[0]]
    return np.r_[(slice(FIXED_SIZE), *spans)] if spans else slice(FIXED_SIZE)


def _squared_off(root: Array) -> Array:
    """A root of the same matrix, with no more rows than columns."""
    return np.asarray(np.linalg.qr(root, "r")) if len(root) > root.shape[1] else root


def _packed(estimate: Estimate) -> Array:
    """(10, 3): much quicker to store than the Estimate."""
    vectors = estimate.velocity, estimate.gyro_bias, estimate.accel_bias, estimate.origin, estimate.gyro
    return np.array((*estimate.pose.R, estimate.pose.p, *vectors, (estimate.gyro_variance, 0.0, 0.0)))


def _unpacked(
    body: Pose, stamp: int, packed: Array, extras: Extras, error: Array, covariance: Array
) -> Estimate:
    """The filtered state, plus its smoothed error."""
    pose, gyro, variance = Pose(packed[:3], packed[3]).plus(error[POSE]), packed[8], packed[9, 0]
    velocity, gyro_bias, accel_bias, origin = packed[4:8] + error[VELOCITY.start : FIXED_SIZE].reshape(4, 3)
    mean = stamp, pose, velocity, gyro_bias, accel_bias, origin
    blocks, size = {}, FIXED_SIZE
    for name, values in extras[0].items():
        blocks[name], size = Constants(values + error[size : size + len(values)]), size + len(values)
    smoothed = Estimate(*mean, covariance[:size, :size], gyro, variance, body, blocks=blocks, notes=extras[1])
    if TURN not in blocks:
        return smoothed
    if PACE in smoothed.notes:  # The latency was carried along a velocity that may have pointed anywhere.
        way = error[size - 1] * np.linalg.norm(velocity)
        smoothed = smoothed.inflated(slice(0, 2), way**2 * np.eye(2))
    return in_true_world(smoothed)
