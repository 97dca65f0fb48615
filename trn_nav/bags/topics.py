"""Which of a bag's topics are the inputs."""

from collections.abc import Collection
from dataclasses import dataclass

from trn_nav.bags import wire
from trn_nav.bags.reader import Bag, Topic
from trn_nav.config.schema import Config
from trn_nav.errors import InputError


@dataclass(frozen=True, slots=True)
class Inputs:
    imu: Topic
    points: Topic | None  # None only if registration is off
    static: list[Topic]  # /tf_static, in any namespace
    truth: Topic | None


def find_inputs(bag: Bag, config: Config) -> Inputs:
    """The topics that the config names, or else the bag's only ones of their kind."""
    imu = _choose(bag, "IMU", (wire.IMU,), "topics.imu", config.topics.imu)
    points = None
    if config.registration.enabled:
        points = _choose(bag, "cloud", wire.CLOUDS, "topics.points", config.topics.points)
    static = [t for t in _of_type(bag, (wire.TRANSFORMS,)) if t.name.rpartition("/")[2] == "tf_static"]
    truth = _named(_of_type(bag, (wire.ODOMETRY,)), "ground_truth")
    return Inputs(imu, points, static, truth[0] if truth else None)


def _of_type(bag: Bag, msgtypes: Collection[str]) -> list[Topic]:
    return [topic for topic in bag.topics if topic.msgtype in msgtypes and topic.count]


def _named(topics: list[Topic], name: str) -> list[Topic]:
    return [topic for topic in topics if topic.name.strip("/") == name.strip("/")]


def _choose(bag: Bag, kind: str, msgtypes: tuple[str, ...], key: str, name: str | None) -> Topic:
    found = _of_type(bag, msgtypes)
    if name is not None:
        found = _named(found, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{bag.path} has several {kind} topics. Choose one, as in --set {key}={found[0].name}"
            + _listing(found)
        )
    where = "" if name is None else f" on {name}, which {key} names"
    holds = f"Its topics are:{_listing(bag.topics)}" if bag.topics else "It is empty."
    raise InputError(f"{bag.path} has no {kind} messages ({msgtypes[0]}){where}. {holds}")


def _listing(topics: list[Topic]) -> str:
    return "".join(f"\n  {topic.name}  {topic.msgtype}  {topic.count} messages" for topic in topics)
