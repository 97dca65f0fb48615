import dataclasses
import os

import numpy as np
import pytest
from ros_graph import short_flight
from scipy.spatial.transform import Rotation

pytest.importorskip("trn_nav.msg")
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message

from trn_nav.config.loading import load_config
from trn_nav.config.schema import Config, Topics
from trn_nav.errors import InputError
from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.geometry.pose import Pose
from trn_nav.nodes.cdr import odometry_bytes, transform_bytes
from trn_nav.nodes.convert import Converter, read_time, transforms_message, write_time
from trn_nav.nodes.environment import RANGE, node_names, private_domain, transport_settings
from trn_nav.nodes.topics import record_topic, sensor_topic
from trn_nav.outputs.odometry import UNKNOWN_VARIANCE, in_odom, odometry_of
from trn_nav.pipeline.stages import CHANNELS
from trn_nav.records import (
    UNSENT,
    BulkVelocity,
    Inflation,
    NavState,
    Origin,
    Prediction,
    PredictionRequest,
    Restart,
    Sightings,
    StaticTransform,
)
from trn_nav.sensors.imu.ingest import ImuIngest
from trn_nav.sensors.instances import NUMBERS, numbered
from trn_nav.sensors.known_map.map_fix import MapFix
from trn_nav.sensors.laser.model import LaserMatch, LaserPrediction, LaserRequest
from trn_nav.sensors.lidar.registration.stage import ScanRegistration
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import Tally


@pytest.fixture(scope="module")
def records():
    """The last of each kind that the core's stages give one another, and made-up ones of the other kinds."""
    stages = [stage(Config(), Tally()) for stage in (ImuIngest, ScanRegistration, Navigator)]
    last = {}

    def deliver(queue):
        for record in queue:
            last[type(record)] = record
            for stage in stages:
                queue += stage.process(record) if isinstance(record, stage.takes) else []

    for _, _, record in short_flight(1.5):
        deliver(list(record) if isinstance(record, list) else [record])
    for stage in 2 * stages:
        deliver(stage.finish())
    pose, r = last[NavState].pose, lambda *shape: np.random.default_rng(shape).normal(size=shape)
    made_up = (
        BulkVelocity(0, "radar", r(3), r(3, 3), r(3), r(3), r(6, 6), 2.0, 9, 8),
        Sightings(0, "lidar", r(4, 3), r(4), r(4), r(4), np.array([1, -1, 2**60, 7])),
        LaserMatch(0, "laser", 5, pose, pose, r(3, 3), True, r(3, 3), r(3, 3), True),
        MapFix(0, "lidar", pose, r(6, 6), r(6, 6), 1.0, 2.0, True),
        LaserRequest(*dataclasses.astuple(last[PredictionRequest])),
        LaserPrediction(*(getattr(last[Prediction], field.name) for field in dataclasses.fields(Prediction))),
        Restart(0, 5, "{}"),
        Origin(0, 48.1, -11.2, 503.0),
        Inflation(0, "points", 0.5, 0.01, 2.0),
    )
    copies = [numbered(record, number) for record in (*last.values(), *made_up) for number in (1, *NUMBERS)]
    return {type(record): record for record in copies}


@pytest.mark.parametrize("kind", CHANNELS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("stamp", [1_700_000_000_123_456_789, -50_000_000])
def test_every_record_survives_the_wire(records, kind, stamp):
    sent, message = dataclasses.replace(records[kind], stamp=stamp), record_topic(kind).message
    converter = Converter(kind, message, "odom")
    theirs = deserialize_message(converter.to_bytes(sent), message)
    assert read_time(getattr(theirs, "header", theirs).stamp) == stamp
    got = converter.to_record(serialize_message(theirs))
    names = [field.name for field in dataclasses.fields(kind) if field.metadata != UNSENT]
    if message.__module__.startswith("trn_nav"):
        assert {key.replace("header", "stamp") for key in message.get_fields_and_field_types()} <= set(names)
    for name in names:
        before, after = getattr(sent, name), getattr(got, name)
        if isinstance(before, Pose):
            assert np.abs(after.minus(before)).max() < 1e-9, name
        elif isinstance(before, np.ndarray):
            assert after.shape == before.shape, name
            np.testing.assert_array_equal(after, before.astype(after.dtype), err_msg=name)
        else:
            assert after == before, name


@pytest.mark.parametrize("letters", range(9))
def test_names_of_any_length_leave_the_numbers_in_place(records, letters):
    state = dataclasses.replace(records[NavState], body_frame="é" + "b" * letters)
    for frame in ("map", "odom"):
        message = deserialize_message(odometry_bytes(odometry_of(state, frame)), Odometry)
        assert (message.header.frame_id, message.child_frame_id) == (frame, state.body_frame)
        assert message.twist.covariance[-1] == state.angular_rate_covariance[2, 2]
        link = StaticTransform(frame, state.body_frame, state.pose)
        theirs = transforms_message([link])
        write_time(theirs.transforms[0].header.stamp, state.stamp)
        assert deserialize_message(transform_bytes(state.stamp, link), type(theirs)) == theirs
        kind = record_topic(NavState).message
        message = deserialize_message(Converter(NavState, kind, frame).to_bytes(state), kind)
        np.testing.assert_array_equal(message.covariance, state.covariance.ravel())


def test_twist_and_its_covariance_are_in_the_child_frame():
    heading = Pose(Rotation.from_euler("z", 90, degrees=True).as_matrix(), np.array([1.0, 2.0, 3.0]))
    rng = np.random.default_rng(0)
    root = 1e-2 * rng.normal(size=(9, 9))
    velocity, rate, zero = np.array([0.0, 2.0, 0.0]), np.array([0.1, 0.2, 0.3]), np.zeros(3)
    state = NavState(5, "base_link", heading, velocity, rate, zero, zero, root @ root.T, np.diag([1.0, 2, 3]))
    message = deserialize_message(odometry_bytes(odometry_of(state, "odom")), Odometry)

    twist = message.twist.twist
    np.testing.assert_allclose([twist.linear.x, twist.linear.y, twist.linear.z], [2, 0, 0], atol=1e-12)
    assert (message.child_frame_id, twist.angular.z) == ("base_link", 0.3)
    np.testing.assert_array_equal(message.pose.covariance.reshape(6, 6), state.covariance[:6, :6])
    errors = rng.normal(size=(40_000, 9)) @ root.T
    bodies = Rotation.from_rotvec(errors[:, 3:6]) * Rotation.from_matrix(heading.R)
    sampled = np.cov(bodies.inv().apply(velocity + errors[:, 6:]).T)
    covariance = message.twist.covariance.reshape(6, 6)
    np.testing.assert_allclose(covariance[:3, :3], sampled, atol=0.03 * sampled.max())
    np.testing.assert_array_equal(covariance[3:, 3:], state.angular_rate_covariance)


def test_a_fix_moves_odom_and_not_the_odometry(records):
    before = records[NavState]
    jump = Pose(Rotation.from_euler("z", 0.7).as_matrix(), np.array([100.0, -50.0, 3.0]))
    turn = np.kron(np.eye(3), jump.R)
    after = dataclasses.replace(
        before,
        pose=jump @ before.pose,
        velocity=jump.R @ before.velocity,
        covariance=turn @ before.covariance @ turn.T,
        odom=jump,
    )
    smooth = in_odom(after)
    np.testing.assert_allclose(smooth.pose.minus(before.pose), 0, atol=1e-9)
    np.testing.assert_allclose(smooth.velocity, before.velocity, atol=1e-12)
    np.testing.assert_allclose(smooth.covariance, before.covariance, atol=1e-12)


def test_an_unknown_covariance_is_huge_and_finite(records):
    unknown = dataclasses.replace(records[NavState], covariance=np.full((9, 9), np.nan))
    message = deserialize_message(odometry_bytes(odometry_of(unknown, "odom")), Odometry)
    for covariance in (message.pose.covariance, message.twist.covariance):
        np.testing.assert_array_equal(covariance.reshape(6, 6), UNKNOWN_VARIANCE * np.eye(6))


def test_only_the_nodes_that_the_parameters_need_are_started():
    assert node_names(load_config("descent", ())) == [
        "imu_ingest",
        "bulk_velocity",
        "registration",
        "mekf",
        "pose_graph",
    ]
    assert node_names(load_config(None, ["estimator=planar"])) == ["planar", "pose_graph"]


@pytest.mark.parametrize("name", ["imu data", "/a//b", "3d/imu", "imu/"])
def test_a_name_that_ros_would_refuse_is_refused_plainly(name):
    with pytest.raises(InputError, match=r"topics\.imu"):
        sensor_topic(INPUTS["imu"], Config(topics=Topics(imu=name)))


@pytest.mark.parametrize(
    ("user", "bag", "profile"),
    [
        ({}, False, "fastdds.xml"),
        ({}, True, "fastdds_loopback.xml"),
        ({RANGE: "SUBNET", "ROS_LOCALHOST_ONLY": "0"}, True, "fastdds_loopback.xml"),
        ({RANGE: "LOCALHOST"}, False, "fastdds_loopback.xml"),
        ({"ROS_LOCALHOST_ONLY": "1"}, False, "fastdds_loopback.xml"),
        ({RANGE: "OFF"}, False, ""),
        ({"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}, True, ""),
        ({"RMW_IMPLEMENTATION": "rmw_cyclonedds_cpp"}, True, ""),
    ],
)
def test_the_users_own_transport_stands(user, bag, profile):
    settings = transport_settings(user, loopback=bag)
    chosen = settings.get("FASTDDS_DEFAULT_PROFILES_FILE", "")
    assert os.path.basename(chosen) == profile
    assert os.path.isfile(chosen) if profile else not settings


def test_two_runs_never_share_a_domain():
    with private_domain() as first, private_domain() as second:
        assert first != second
