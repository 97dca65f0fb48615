"""Which of a bag's topics are the inputs, and what that means for the config."""

from collections.abc import Collection
from dataclasses import dataclass

from trn_nav.bags.reader import Bag, Topic
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.parameters import NUMBERS
from trn_nav.sensors.odometry import ODOMETRY
from trn_nav.sensors.registry import INPUTS

_WORDS = {"imu": "IMU", "points": "cloud"}


@dataclass(frozen=True, slots=True)
class Inputs:
    sensors: dict[str, Topic]  # by the names of their inputs
    truth: Topic | None
    config: Config  # the given one, with the stages that this bag can feed


def find_inputs(bag: Bag, config: Config) -> Inputs:
    """The topics that the config names, and the bag's only ones of the kinds that are on by default."""
    sensors: dict[str, Topic] = {}
    for name, spec in INPUTS.items():
        sought = spec.sought(config, sensors) if spec.sought else spec.default
        if spec.enabled(config) and (
            getattr(config.topics, name) is not None or (sought and unclaimed(bag, name, config))
        ):
            sensors[name] = _choose(bag, name, config)
    for spec in reversed(INPUTS.values()):  # A later one may choose another estimator than the first would.
        config = spec.suit(config, {name: topic.name for name, topic in sensors.items()})
    for name, spec in INPUTS.items():
        if spec.required(config) and name not in sensors:
            _choose(bag, name, config)
    if sensors.keys() <= {"imu"} and config.registration.enabled:
        _choose(bag, "points", config)
    truth = topics_of(bag, (ODOMETRY,), "ground_truth")
    if truth and truth[0] in sensors.values():
        name = next(name for name, topic in sensors.items() if topic == truth[0])
        raise InputError(f"/ground_truth only scores a run, and is never fused. Name another topics.{name}.")
    return Inputs(sensors, truth[0] if truth else None, config)


def topics_of(bag: Bag, msgtypes: Collection[str], name: str | None = None) -> list[Topic]:
    """Those of these types that hold a message, and that have this name if one is given."""
    found = [topic for topic in bag.topics if topic.msgtype in msgtypes and topic.count]
    return [topic for topic in found if name is None or topic.name.strip("/") == name.strip("/")]


def unclaimed(bag: Bag, sensor: str, config: Config) -> list[Topic]:
    """The topics of this sensor's types, but for those of further sensors of its kind."""
    named = {(getattr(config.topics, f"{sensor}_{n}", None) or "").strip("/") for n in NUMBERS}
    return [topic for topic in topics_of(bag, INPUTS[sensor].msgtypes) if topic.name.strip("/") not in named]


def _choose(bag: Bag, sensor: str, config: Config) -> Topic:
    """The one topic of this sensor, or else an error that says what the bag holds."""
    msgtypes, kind, key = INPUTS[sensor].msgtypes, _WORDS.get(sensor, sensor), f"topics.{sensor}"
    name = getattr(config.topics, sensor)
    found = unclaimed(bag, sensor, config) if name is None else topics_of(bag, msgtypes, name)
    if len(found) == 1:
        return found[0]
    if found:
        second = f", and to fuse a second add --set {key}_2={found[1].name}" * (f"{sensor}_2" in INPUTS)
        raise InputError(
            f"{bag.path} has several {kind} topics. Choose one, as in --set {key}={found[0].name}"
            + second
            + _listing(found)
        )
    where = "" if name is None else f" on {name}, which {key} names"
    if sensor == "imu" and name is not None and not config.needs_imu:
        where += ". To run without one, set imu.enabled=false"
    holds = f"Its topics are:{_listing(bag.topics)}" if bag.topics else "It is empty."
    raise InputError(f"{bag.path} has no {kind} messages ({msgtypes[0]}){where}. {holds}")


def _listing(topics: list[Topic]) -> str:
    return "".join(f"\n  {topic.name}  {topic.msgtype}  {topic.count} messages" for topic in topics)
