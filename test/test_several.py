"""Several sensors of one kind, each with its own topic, mount, parameters, states, counts and health."""

import pickle
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from flights import fly, recording
from ros_graph import loopback
from several_flights import nees, silenced, two_lidars, two_odometers, two_receivers

from trn_nav.bags.reader import Bag
from trn_nav.bags.topics import find_inputs
from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import config_from_flat, flatten, load_config
from trn_nav.errors import InputError
from trn_nav.filter.state import Estimate
from trn_nav.geometry import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.pipeline.unused import unused_settings
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import Altitude, Inflation, NavState, Notice, Origin, Scan, StaticTransform, Update
from trn_nav.replay import replay
from trn_nav.sensors.contract import Input, Model, Sensor, counting
from trn_nav.sensors.further import described
from trn_nav.sensors.instances import Instance, is_repeatable, numbered, plain
from trn_nav.sensors.registry import INPUTS, INSTANCES
from trn_nav.simulation.gnss import RTK
from trn_nav.simulation.recording import bag_rows
from trn_nav.tally import Tally

TWO = ["topics.odometry=/a", "topics.odometry_2=/b"]


@cache
def flown(build, seconds, seed=0):
    flight = build(seed, seconds)
    return flight, list(flight.records())


def test_files_and_flags_set_a_further_sensor_and_leave_the_first_alone(tmp_path):
    text = "topics: {odometry: /a, odometry_2: /b}\nodometry_2: {wheeled: yes}\nregistration_3: {points: 900}"
    (plain_file := tmp_path / "a.yaml").write_text(text)
    (ros := tmp_path / "b.yaml").write_text("/**:\n  ros__parameters:\n    " + text.replace("\n", "\n    "))
    config = load_config(None, [*TWO, "odometry_2.wheeled=true", "registration_3.points=900"])
    assert config == load_config(plain_file) == load_config(ros) == config_from_flat(flatten(config))
    assert config.odometry_2.wheeled and not config.odometry.wheeled
    assert "odometry_2.scale_sigma" in flatten(config) and "odometry_3.wheeled" not in flatten(config)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["topics.odometry=a", "topics.odometry_3=/a"], "topics.odometry and topics.odometry_3 are both /a"),
        ([*TWO, "topics.odometry_4=/b"], "topics.odometry_2 and topics.odometry_4 are both /b"),
        (["topics.points_2=points"], "fused twice"),
        (["topics.odometry_2=/b"], "Set topics.odometry first"),
        (["topics.odometry2=/b"], "Did you mean topics.odometry_"),
        (["topics.imu_2=/b"], "Unknown parameter"),
        (["odometry_2.scale_sigma=-1"], "odometry_2.scale_sigma: it must be a number"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cure(settings, words):
    with pytest.raises(InputError, match=words):
        load_config(None, settings)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        (["odometry_2.wheeled=true"], "topics.odometry_2"),
        (["mounts.points_3=[0,0,0,0,0,0,1]"], "topics.points_3"),
        (["estimator=planar", *TWO], "estimator=mekf"),
        (["topics.beams_2=/b", "beams.ground_height=0", "beams_2.ground_sigma=1"], "beams_2.ground_height"),
        (["registration_2.enabled=false", "topics.points_2=/b"], "registration_2"),
    ],
)
def test_a_setting_of_a_further_sensor_that_nothing_reads_is_named(settings, cure):
    found = unused_settings(load_config(None, settings))
    assert list(found) == [settings[-1].partition("=")[0]] and cure in " ".join(*found.values())


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("multirotor", ("odometry", "altimeter")), ("lander", ("beams",)), ("plain", ("points",))],
)
def test_a_sensor_gives_the_same_bits_as_the_third_of_its_kind_and_as_the_first(name, inputs):
    flight, records = recording(name, 1.2)
    kinds = {INPUTS[each].record for each in inputs}
    records = [(at, replace(r, doppler=None) if isinstance(r, Scan) else r) for at, r in records]
    settings = {**flight.settings, "calibration.clock": False, "registration.points": 500}
    keys = {k: v for it in INSTANCES if it.number == 3 for k, v in it.keys.items()}
    moved = {keys.get(key, key): value for key, value in settings.items()}
    moved |= {f"topics.{each}{end}": f"/{each}{end}" for each in inputs for end in ("", "_3")}
    first = fly(flight, records, settings)
    third = fly(
        replace(flight, settings={}),
        [(at, numbered(r, 3) if type(r) in kinds else r) for at, r in records],
        moved,
    )
    np.testing.assert_array_equal(third.errors, first.errors)
    np.testing.assert_array_equal(third.sigmas, first.sigmas)
    for each in inputs:
        assert (
            third.tally.counts[f"{each}_3"] == first.tally.counts[each] and first.tally.counts[each]["fused"]
        )
        assert not third.tally.counts[each]


def test_a_plug_in_keeps_its_own_states_and_shares_the_rest():
    @dataclass(frozen=True)
    class Depth:
        stamp: int
        frame: str

    def fuse(record, _mount, config, estimate):
        assert type(record) is Depth
        seen = estimate.notes.get("altimeter seen", 0) + 1
        estimate = estimate.with_constant("tide", seen, config.altimeter.sigma).noted("altimeter seen", seen)
        estimate = estimate.noted("shared", estimate.notes.get("shared", 0) + 1)
        return estimate, [Update.bare(0, "altimeter"), Notice(0, "odd", "Raise altimeter.sigma.")]

    sensor = Sensor(  # It borrows names that the schema has.
        "altimeter",
        parameters={"altimeter": type(load_config().altimeter)},
        inputs=(Input("altimeter", "", (), Depth, counting("altimeter", lambda msg: msg)),),
        models=(Model("altimeter", Depth, "altimeter", fuse),),
        states=("tide",),
    )
    assert is_repeatable(sensor) and not is_repeatable(replace(sensor, frontends=(object(),)))
    second, config = described(Instance(sensor, 2)), load_config(None, ["altimeter_2.sigma=2"])
    decode = second.inputs[0].decoder(config, tally := Tally())
    assert decode("too deep", None) is None
    record, zero = decode(Depth(0, "keel"), None), np.zeros(3)
    assert tally.inputs().keys() == {"altimeter_2"} and tally.reasons["altimeter_2"] == {"too deep": 1}

    estimate = Estimate(0, Pose.identity(), zero, zero, zero, zero, np.eye(18), zero, 0.0)
    estimate, _ = fuse(plain(record), None, config, estimate)
    for _ in range(2):
        estimate, (update, notice) = second.models[0].fuse(record, None, config, estimate)
    assert [block.values[0] for block in estimate.blocks.values()] == [1, 2] and estimate.notes["shared"] == 3
    np.testing.assert_allclose(estimate.covariance.diagonal()[18:], [0.03**2, 2.0**2])
    assert (update.source, notice.text) == ("altimeter_2", "altimeter_2: Raise altimeter_2.sigma.")


def test_a_numbered_record_is_checked_and_pickled_as_the_first():
    record = numbered(Altitude(5, "sonar", np.nan), 2)
    assert type(again := pickle.loads(pickle.dumps(record))) is type(record) and again.stamp == 5
    (pipeline := Pipeline(load_config())).push(record)
    assert pipeline.tally.counts == {"altimeter_2": {"read": 1, "dropped": 1}}


def test_two_odometry_sources_narrow_the_covariance_and_it_stays_honest():
    results = [fly(*flown(two_odometers, 5.0, seed)) for seed in range(4)]
    assert 0.5 < np.mean([nees(result) for result in results]) < 1.5
    assert not any(counts["rejected"] for result in results for counts in result.tally.counts.values())
    flight, records = flown(two_odometers, 5.0)
    for frame in ("camera", "rear"):
        assert (
            results[0].sigmas[-1, :3] < 0.9 * fly(flight, silenced(flight, records, frame)).sigmas[-1, :3]
        ).all()


def test_a_bag_gives_each_its_topic_and_mount_and_names_the_one_that_is_wrong(tmp_path):
    flight, records = flown(two_odometers, 5.0)
    rows = [(at, topic, r[:2] if topic == "/tf_static" else r) for at, topic, r in bag_rows(flight)]
    write_bag(tmp_path / "bag", rows)
    rear = {"mounts.odometry_2": flight.aids[1].mount.to_vector().tolist()}
    summary = replay(tmp_path / "bag", tmp_path / "out", config_from_flat({**flight.settings, **rear}))
    assert [summary["inputs"][name]["fused"] for name in ("odometry", "odometry_2")] == [76, 76]
    assert summary["verdict"]["level"] == "good" and summary["parameters"]["odometry_2.scale_sigma"] == 0.05
    loose = [row for row in records if not (isinstance(row[1], StaticTransform) and row[1].child == "rear")]
    warnings = fly(flight, loose).tally.warnings
    assert "mounts.odometry_2" in warnings["odometry_2 mount"] and "odometry mount" not in warnings


def test_two_receivers_share_the_origin_and_each_has_its_own_error_and_latency():
    flight = two_receivers(0, 10.0)
    records, settings = list(flight.records()), {"world.origin": None}
    assert len(fly(flight, silenced(flight, records, "gnss", 0.0, 1.0), settings).of(Origin)) == 1
    both, alone = (fly(flight, rows, anchor=False) for rows in (records, silenced(flight, records, "rear")))
    *level, up = both.sigmas[-1, :3] / alone.sigmas[-1, :3]  # Two antennas also show the heading sooner.
    assert up == pytest.approx(0.5**0.5, abs=0.03) and max(level) < 0.75
    assert 0.3 < nees(both) < 2.0


def test_two_rtk_receivers_agree_from_a_moving_start_and_a_jump_of_one_is_left_out():
    flight = two_receivers(1, 16.0, RTK, jumps=((10.0, 14.0, (3.0, -2.0, 1.0)),))
    result = fly(flight, list(flight.records()), anchor=False)
    assert [result.tally.counts[name]["rejected"] for name in ("gnss", "gnss_2")] == [0, 20]
    assert 0.3 < nees(result) < 2.5 and not result.of(Inflation)


def test_two_lidars_that_are_each_partly_blind_see_every_direction_together():
    flight, records = flown(two_lidars, 5.0)
    both = fly(flight, records)
    assert both.rms < 0.03 and both.sigmas[-1, :3].max() < 0.03 and 0.2 < nees(both) < 2.0
    for source, scans, frame, blind in (("points", 50, "left", 1), ("points_2", 40, "lidar", 0)):
        assert both.tally.counts[source]["fused"] == scans
        assert fly(flight, silenced(flight, records, frame)).sigmas[-1, blind] > 5 * both.sigmas[-1, blind]


@pytest.mark.parametrize(("frame", "source"), [("lidar", "points"), ("left", "points_2")])
def test_the_run_goes_on_when_either_lidar_falls_silent_and_the_health_names_it(frame, source):
    flight, records = flown(two_lidars, 5.0)
    pipeline = Pipeline(config_from_flat(flight.settings))
    outputs = [out for _, record in silenced(flight, records, frame, 2.0) for out in pipeline.push(record)]
    last = [each for each in outputs + pipeline.finish() if isinstance(each, NavState)][-1]
    error = flight.truth(np.array([last.stamp])).position[0] - last.pose.p
    assert last.stamp == flight.end and (np.abs(error) < 3 * np.sqrt(last.covariance.diagonal()[:3])).all()
    assert pipeline._stages["filter"].monitor.health()[1] == f"Not being fused: {source}."


def test_a_lidar_that_is_knocked_does_not_overrule_a_filter_that_the_other_bears_out():
    flight, records = flown(two_lidars, 5.0)
    knock = exp(np.array([0.0, 0.0, 0.02])).astype(np.float32)
    records = [
        (at, replace(r, points=r.points @ knock) if isinstance(r, Scan) and at > flight.start + 3.5e9 else r)
        for at, r in records
    ]
    result = fly(flight, records)
    assert result.tally.counts["points"]["rejected"] >= 3 and not result.of(Inflation)
    assert abs(result.errors[-1, 5]) < 0.005


def test_without_an_imu_the_second_lidar_carries_the_clock_while_the_first_is_silent():
    flight, records = flown(two_lidars, 5.0)
    pipeline = Pipeline(load_config(None, ["imu.enabled=false", "registration.enabled=false"]))
    rows = silenced(flight, [row for row in records if row[0] < flight.start + 3e9], "lidar", 1.0)
    outputs = [out for _, record in rows for out in pipeline.push(record)] + pipeline.finish()
    assert max(each.stamp for each in outputs) > flight.start + 2.8e9


def test_a_bag_with_two_clouds_needs_only_the_second_named(tmp_path):
    write_bag(tmp_path / "bag", bag_rows(two_lidars(0, 0.3)))
    with Bag(tmp_path / "bag") as bag:
        with pytest.raises(InputError, match=r"topics\.points_2="):
            find_inputs(bag, load_config())
        found = find_inputs(bag, load_config(None, ["topics.points_2=/left"])).sensors
    assert (found["points"].name, found["points_2"].name) == ("/points", "/left")


def test_live_ros_parameters_give_a_further_sensor_its_subscriptions():
    pytest.importorskip("trn_nav.msg")
    from trn_nav.nodes.estimator import EstimatorNode
    from trn_nav.nodes.runtime import Runtime
    from trn_nav.nodes.stage_node import StageNode
    from trn_nav.pipeline.stages import STAGES

    specs, settings = (
        {spec.name: spec for spec in STAGES},
        [*TWO, "topics.points_2=/left", "odometry_2.wheeled=true"],
    )
    given = [word for setting in settings for word in ("-p", setting.replace("=", ":="))]
    with loopback(), Runtime(["--ros-args", *given]) as runtime:
        runtime.add(mekf := EstimatorNode(specs["mekf"]))
        runtime.add(second := StageNode(specs["registration_2"]))
        assert mekf.get_parameter("odometry_2.wheeled").value is True
        filters, lidars = mekf.links.report(), second.links.report()
    assert {"/a", "/b", "/trn_nav/internal/registration_2"} <= filters["received"].keys()
    assert {"/left", "/trn_nav/internal/prediction_2"} <= lidars["received"].keys()
    assert "/points" not in lidars["received"] and "/trn_nav/internal/registration_2" in lidars["sent"]
