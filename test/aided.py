"""Short flights with one aid, and its messages as drivers fill them."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from filtering import numeric_jacobian, random_estimate, random_pose

from trn_nav.bags.messages import Messages
from trn_nav.config.loading import config_from_flat
from trn_nav.config.schema import Config
from trn_nav.estimators.mekf.calibration import with_extrinsic
from trn_nav.filter.correction import correct
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import Tally

sys.path.append(str(Path(__file__).parents[1] / "bench"))
import aids

MAKE, MOUNT, camera, flown = Messages(ros1=False), aids.MOUNT, aids.camera, aids.flown
short = partial(aids.carrying, seconds=3.0, rate=50.0)


def decoded(name, message, settings=None):
    """The record, or else the one reason that was counted. The message goes through its bytes."""
    kind, tally = message.__msgtype__, Tally()
    assert kind in INPUTS[name].msgtypes
    message = MAKE.store.deserialize_cdr(MAKE.store.serialize_cdr(message, kind), kind)
    record = INPUTS[name].decoder(config_from_flat(settings or {}), tally)(message, None)
    assert tally.counts[name] == ({"read": 1} if record else {"read": 1, "dropped": 1})
    return record or next(iter(tally.reasons[name]))


def check_jacobian(name, with_errors, measure):
    """`measure(mount, estimate)`, at a random mount, with every lasting error away from zero."""
    rng = np.random.default_rng(1)
    estimate, mount = with_extrinsic(random_estimate(2), name, random_pose(rng), Config())
    estimate = with_errors(estimate)
    estimate = correct(estimate, 0.05 * rng.normal(size=estimate.size))[0]
    numeric = numeric_jacobian(lambda each: -measure(mount, each).residual, estimate)
    np.testing.assert_allclose(measure(mount, estimate).jacobian, numeric, atol=1e-6)


def spoilt(flight, kind, change):
    """Its records, with `change(record, seconds)` in place of each of a kind, unless that is None."""
    records = (
        change(r, flight.seconds(r.stamp)[0]) if isinstance(r, kind) else r for _, r in flight.records()
    )
    return [record for record in records if record is not None]
