"""Our own readers of messages, against rosbags'."""

import numpy as np
import pytest
from sample_messages import START, Messages, sweep

from trn_nav.bags import wire
from trn_nav.bags.layouts import MALFORMED, ImuFields
from trn_nav.bags.messages import Messages as Writer
from trn_nav.sensors.imu import imu_reading
from trn_nav.sensors.stated import kind_of

MAKERS = {"ros1": Messages(ros1=True), "little": (_ROS2 := Messages()), "big": _ROS2}
FRAMES = ["", "i", "/imu", "imu_link", "imu_lank", "a_longer_name"]


def serialized(msg, encoding):
    store = MAKERS[encoding].store
    if encoding == "ros1":
        return bytes(store.serialize_ros1(msg, msg.__msgtype__))
    return bytes(store.serialize_cdr(msg, msg.__msgtype__, little_endian=encoding == "little"))


def assert_same(ours, theirs):
    if hasattr(theirs, "__msgtype__"):
        for name in vars(theirs).keys() - {"__msgtype__", "seq"}:
            if not name.isupper():
                assert_same(getattr(ours, name), getattr(theirs, name))
    elif isinstance(theirs, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("encoding", MAKERS)
def test_each_field_is_read_at_every_alignment_and_a_wrong_length_is_refused(encoding):
    make, ros1, values = MAKERS[encoding], encoding == "ros1", np.random.default_rng(0).normal(size=(2, 6, 6))
    for frame in FRAMES:
        for msg in (
            make.imu(START + 5, (1, 2, 3), (4, 5, 6), frame),
            make.mount(frame, np.arange(7.0)),
            make.cloud(START, sweep(4)[0], 17, {frame: ("u1", 12)}),
            Writer(ros1).odometry(START, "odom", frame, np.arange(7.0), values[0, 0], values),
        ):
            data, kind = serialized(msg, encoding), msg.__msgtype__
            assert_same(ours := wire.deserialize(data, kind, ros1), msg)
            assert (kind_of(ours), ours.__msgtype__) == (kind_of(msg), kind)
            assert wire.deserialize(data + bytes(4), kind, ros1) is None
            assert not any(wire.deserialize(data[:size], kind, ros1) for size in range(0, len(data), 7))


@pytest.mark.parametrize("encoding", MAKERS)
def test_the_fields_of_a_reading_follow_a_frame_that_changes(encoding):
    fields = ImuFields(encoding == "ros1")
    for n, frame in enumerate(np.repeat(FRAMES, 3).tolist()):
        msg = MAKERS[encoding].imu(START + n, (n, 2, 3), (4, 5, -n), frame)
        msg.angular_velocity_covariance[0], msg.linear_acceleration_covariance[0] = n % 2 - 1, n % 3 - 1
        data, expected = serialized(msg, encoding), imu_reading(msg)
        stamp, name, values = fields.read(data)
        assert (stamp, name) == (expected.stamp, expected.frame)
        np.testing.assert_array_equal(values, [*expected.angular_rate, *expected.specific_force])
        for spoilt in (b"", data[:-1], data[:12] + b"\xff" + data[13:]):
            with pytest.raises(MALFORMED):
                fields.read(spoilt)
