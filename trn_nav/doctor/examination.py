"""All checks of a bag, in the order in which one's cure lets the next see more."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np

from trn_nav.bags.parts import listed_parts
from trn_nav.bags.reader import Bag, Topic
from trn_nav.bags.source import read_mounts
from trn_nav.bags.topics import find_inputs, topics_of, unclaimed
from trn_nav.config.schema import Config
from trn_nav.doctor.clocks import check_cloud_clock, check_rate, check_repeats, check_steadiness
from trn_nav.doctor.diagnosis import Diagnosis
from trn_nav.doctor.imu import check_samples, check_units
from trn_nav.doctor.motion import check_motion, check_shared_frame
from trn_nav.doctor.survey import STRETCH, STRETCHES, Survey
from trn_nav.doctor.turns import find_steps
from trn_nav.errors import InputError
from trn_nav.pipeline.mounts import MOVING_JOINT
from trn_nav.records import SECOND
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import BAD_TIMES, BEFORE_IMU, FOREIGN_TIMES, NO_TIMES, UNUSABLE_TIMES, Tally


def examine(path: str | Path, config: Config | None = None) -> Diagnosis:
    """Raises InputError only if the bag cannot be read at all."""
    diagnosis = Diagnosis(config or Config())
    with Bag(path) as bag:
        describe_bag(bag, diagnosis)
        _examine_sensors(bag, diagnosis)
        try:
            find_inputs(bag, diagnosis.config)
        except InputError as refusal:
            text = str(refusal).partition(" Its topics are:")[0].partition("\n")[0]
            cure = (
                "Record that topic, or name it under `topics`. An IMU alone needs registration.enabled=false."
            )
            diagnosis.add("check", "topics", f"`replay` would refuse this: {text}", cure)
        if bag.damage:
            cure = "None is needed for what is whole. If this is a copy, the original may hold more."
            diagnosis.add("check", "bag", bag.damage, cure)
    return diagnosis


def _go_without_imu(bag: Bag, diagnosis: Diagnosis) -> None:
    """If `replay` would. The nodes on a robot must be told."""
    with suppress(InputError):  # `examine` reports it
        if find_inputs(bag, diagnosis.config).config.motion_model and diagnosis.config.imu.enabled:
            text = (
                "The bag has only the lidar to go by, so a motion model predicts and the world is not level."
            )
            diagnosis.set("topics", text, {"imu.enabled": False})


def _examine_sensors(bag: Bag, diagnosis: Diagnosis) -> None:
    points = choose_topic(bag, diagnosis, "points", INPUTS["points"].msgtypes)
    imu = None
    if diagnosis.config.imu.enabled:
        imu = choose_topic(bag, diagnosis, "imu", INPUTS["imu"].msgtypes, beside=points)
    if points and not imu:
        _go_without_imu(bag, diagnosis)
    survey, clock = Survey(bag, imu, points, diagnosis.config), diagnosis.config.clock
    if not survey.whole:
        diagnosis.heading += ["", f"The checks rest on {STRETCHES} stretches of {STRETCH // SECOND} s."]
    check_cloud_clock(survey, diagnosis)
    if diagnosis.config.clock != clock:
        survey = Survey(bag, imu, points, diagnosis.config)
    if points:
        check_rate(bag, points, "clouds", [stretch.headers for stretch in survey.stretches], diagnosis)
        check_clouds(survey, diagnosis)
        check_steadiness(survey, diagnosis)
        check_repeats(survey, diagnosis)
    sensors, heard = {name: topic for name, topic in (("imu", imu), ("points", points)) if topic}, Tally()
    links = read_mounts(bag, sensors, diagnosis.config, heard)
    if MOVING_JOINT in heard.warnings:
        fault, _, cure = heard.warnings[MOVING_JOINT].rpartition(". ")
        diagnosis.add("check", "mounts", f"{fault}.", cure)
    if imu:
        stamps = [[reading.stamp for reading in stretch.readings] for stretch in survey.stretches]
        check_rate(bag, imu, "imu", stamps, diagnosis)
        steps = find_steps(survey)
        check_units(survey, steps, diagnosis)
        if (samples := check_samples(survey, links, diagnosis)) and survey.clouds:
            check_shared_frame(survey, samples[0], diagnosis)
            check_motion(survey, steps, samples, links, diagnosis)


def describe_bag(bag: Bag, diagnosis: Diagnosis) -> None:
    seconds = (bag.end - bag.start) / SECOND
    diagnosis.heading += [f"{bag.path}: {seconds:.1f} s, ROS {1 if bag.ros1 else 2} messages", ""]
    names = max((len(topic.name) for topic in bag.topics), default=0)
    types = max((len(topic.msgtype) for topic in bag.topics), default=0)
    for topic in bag.topics:
        rate = f"{topic.count / seconds:9.1f} Hz" if seconds and topic.count > 1 else ""
        diagnosis.heading.append(f"{topic.name:<{names}}  {topic.msgtype:<{types}}{topic.count:>9}{rate}")
    if bag.path.is_dir() and not bag.ros1 and not listed_parts(bag.path):
        text = "metadata.yaml is missing or broken, so the files were found by their names."
        cure = "trn-nav needs none. For `ros2 bag play`, run `ros2 bag reindex` on a copy."
        diagnosis.add("check", "bag", text, cure)


def choose_topic(
    bag: Bag, diagnosis: Diagnosis, name: str, msgtypes: Collection[str], beside: Topic | None = None
) -> Topic | None:
    """The topic of `topics.NAME`. Of several, the one that shares `beside`'s namespace, then the busiest."""
    if given := getattr(diagnosis.config.topics, name):
        return next(iter(topics_of(bag, msgtypes, given)), None)
    found = [each for each in unclaimed(bag, name, diagnosis.config) if each.msgtype in msgtypes]
    if not found:
        return None

    def kinship(topic: Topic) -> int:
        return len(set(topic.name.split("/")[:-1]) & set(beside.name.split("/")[:-1])) if beside else 0

    chosen = max(found, key=lambda topic: (kinship(topic), topic.count))
    text = "There is one topic of this kind. Live, the nodes need its name."
    if others := ", ".join(topic.name for topic in found if topic is not chosen):
        text = (
            f"{chosen.name} is taken. To examine {others} instead, run again with --set topics.{name}=TOPIC."
        )
    diagnosis.set("topics", text, {f"topics.{name}": chosen.name})
    return chosen


def check_clouds(survey: Survey, diagnosis: Diagnosis) -> None:
    faults = {
        reason: count
        for reason, count in survey.tally.reasons["points"].items()
        if reason not in (BEFORE_IMU, UNUSABLE_TIMES)
    }
    if faults:
        listing = ", ".join(f"{reason} ({count})" for reason, count in faults.items())
        cure = "They are skipped and the filter coasts. If they are many, check the driver and its view."
        diagnosis.add("check", "clouds", f"Some clouds cannot be used: {listing}.", cure)
    if not survey.clouds:
        return
    points = np.median([cloud.points for cloud in survey.clouds])
    first, last = np.median([cloud.sweep for cloud in survey.clouds], axis=0) * 1e3
    text = f"About {points:,.0f} valid points each, in the frame '{survey.clouds[0].frame}'"
    text += f", measured from {first:+.0f} to {last:+.0f} ms after the stamp." if last > first else "."
    diagnosis.add("ok", "clouds", text)
    for key in (NO_TIMES, BAD_TIMES, FOREIGN_TIMES):
        # A radar's few points are measured at once, and need no times.
        if key in survey.tally.warnings and (survey.sweeps or key != NO_TIMES):
            fault, _, cure = survey.tally.warnings[key].rpartition(". ")
            diagnosis.add("check", "clouds", f"{fault}.", cure)
