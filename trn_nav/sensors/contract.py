"""What a sensor's home exports. Topics, mounts, parameters, nodes, health and bags all derive from it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

from trn_nav.filter.state import Estimate
from trn_nav.geometry import Array, Pose
from trn_nav.imu_blocks import RecordBlock
from trn_nav.parameters import Parameters, Section
from trn_nav.records import ImuSample, NavState, Prediction, PredictionRequest, StartHint
from trn_nav.tally import Tally

Condition = Callable[[Parameters], bool]
# From a message, of rosbags or of rclpy, and the time of its arrival, to a record; None if it was dropped.
# That time is the newest IMU stamp, or with no IMU the recorder's or the wall clock's.
Decode = Callable[[Any, int | None], Any]
Decoder = Callable[[Parameters, Tally], Decode]
# From a record and its extrinsic T_imu_sensor, to the estimate after it and the records that it leaves.
Fuse = Callable[[Any, Pose, Parameters, Estimate], tuple[Estimate, list[Any]]]


class Stage(Protocol):
    """One box of the architecture. It imports no ROS. Inherit from it, for the methods that do nothing."""

    @property
    def takes(self) -> tuple[type, ...]: ...

    def process(self, record: Any) -> list[Any]:
        """Take one record of a type in `takes`, and return those that follow from it."""

    def finish(self) -> list[Any]:
        """The input has ended: return whatever was being held back."""
        return []

    def retry(self) -> list[Any]:
        """Live, where a message may be lost, this is called a few times a second: what to say again."""
        return []

    def shed(self, lag: int) -> None:
        """Live, this is called after each input from a sensor: drop what has waited for longer than `lag`."""
        return

    def wants(self, kind: type) -> bool:
        """Whether records of this type are of use, going by the last bulky input. If not, none are sent."""
        return True

    def admits(self, block: RecordBlock) -> bool:
        """Whether `process` can now take this block whole, to the same effect as its records one by one."""
        return False


class Coast(Protocol):
    """Dead reckoning that leaves its estimator as it is."""

    @property
    def newest(self) -> int: ...

    def add(self, sample: ImuSample) -> NavState:
        """The state at a sample that is later than `newest`."""


class Estimator(Stage, Protocol):
    def latest(self, relative: bool = True) -> NavState | None:
        """The newest state, given all that has arrived. Late data may yet change it.

        Without `relative`, that field may be left out.
        """

    def starting(self) -> bool:
        """Whether that state is still dead reckoned from a velocity that was only guessed."""
        return False

    def coast(self) -> Coast | None:
        """From the state that `latest` last gave. It may be called from `pauses.give_way`."""
        return None

    def preview(self) -> list[Any]:
        """Records that have settled since the last call, but will come out later."""
        return []


Build = Callable[[Parameters, Tally], Stage]
WarmUp = Callable[[Parameters], None]


class Channel(NamedTuple):
    """How a record goes from node to node. The message has the record's field names: see `nodes/convert`."""

    record: type
    topic: str
    msgtype: str
    depth: int = 100
    latched: bool = False


@dataclass(frozen=True, slots=True)
class StageSpec:
    """A stage, which live is a node of this name."""

    name: str
    build: Build
    gives: tuple[type, ...]
    enabled: Condition
    warm_up: WarmUp | None = None  # compiles its kernels, given the default parameters
    role: Literal["frontend", "estimator", "backend"] = "frontend"
    job: str = ""  # what its time is tallied under, if not its name
    clock: tuple[type, str] | None = None  # the record whose stamps are the run's clock, and its source
    urgent: bool = False  # whether it lies between an IMU message and its odometry
    predicted: bool = False  # whether it works from the filter's prediction, and so runs after the others
    number: int = 1  # of its sensor, among those of its kind

    def __post_init__(self) -> None:
        object.__setattr__(self, "job", self.job or self.name)


def estimator_spec(
    name: str, build: Build, gives: tuple[type, ...], warm_up: WarmUp, clock: tuple[type, str] | None = None
) -> StageSpec:
    """The stage that the parameter `estimator` chooses by this name."""
    spec = StageSpec(name, build, gives, lambda config: config.estimator == name, warm_up, clock=clock)
    return replace(spec, role="estimator", job="filter", urgent=True)


@dataclass(frozen=True, slots=True)
class Input:
    """A topic that is read, live and from bags. It declares the parameter topics.NAME."""

    name: str
    meaning: str  # of that parameter
    msgtypes: tuple[str, ...]  # such as sensor_msgs/msg/Range
    record: type
    decoder: Decoder
    source: str = ""  # its name in counts, if not its own
    default: str | None = None  # the live topic if none is named. Without one, it is off unless named.
    enabled: Condition = lambda _: True
    required: Condition = lambda _: False  # whether a bag without it is refused
    awaited: Condition = lambda _: False  # whether, live, its silence is an error though no topic is named
    # Whether a bag's only topic of its type is taken unnamed, given the inputs found so far. Unset: if it has
    # a default.
    sought: Callable[[Parameters, Collection[str]], bool] | None = None
    # The parameters that suit a bag, given the topics of all its inputs by name.
    suit: Callable[[Any, Mapping[str, str]], Any] = lambda config, _: config
    sound: Callable[[Any], bool] = lambda _: True  # checks a record from Python, if no stage would
    depth: int = 200  # messages that may wait, live
    counter: Callable[[Parameters], str] | None = None  # which node counts a bulky input that several read
    definition: str = ""  # the fields of a type that ROS itself lacks, as in its .msg file
    encode: Callable[[Any, Any], Any] | None = None  # a message from a record and a `bags.messages.Messages`
    warm_up: WarmUp | None = None
    number: int = 1  # of its sensor, among those of its kind

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", self.source or self.name)

    def topic(self, config: Parameters) -> str | None:
        return (getattr(config.topics, self.name) or self.default) if self.enabled(config) else None


class Tracking(NamedTuple):
    """How the filter predicts for a front end that fits scans to a local map."""

    request: type[PredictionRequest]
    answer: type[Prediction]
    # From a map's id and the extrinsic: T_map_node, and the Jacobian of the sensor's pose in that map.
    # None if the estimate holds no anchor in it.
    locate: Callable[[Estimate, int, Pose], tuple[Pose, Array] | None]
    hint: type[StartHint] | None = None  # if the front end finds the start


@dataclass(frozen=True, slots=True)
class Model:
    """How one type of record, which has a `stamp` and a `frame`, is fused."""

    source: str  # its name in counts and in Update records
    record: type
    extrinsic: str  # whose mount it uses: mounts.EXTRINSIC
    fuse: Fuse
    advice: Mapping[str, str] = field(default_factory=dict)  # the warning for a reason that keeps coming
    advice_without_imu: Mapping[str, str] = field(default_factory=dict)  # where that differs
    load: Callable[[Parameters], Any] | None = None  # run once; the result is in estimate.notes[source]
    expected: Condition | None = None  # whether health misses it. Unset: if the MEKF has topics.SOURCE.
    occasional: bool = False  # whether the MEKF's health misses it only until it is first fused
    gives_speed: bool = False  # whether it measures the velocity, and so vouches for any speed
    stands_for: str = ""  # the source whose place it takes in the health
    from_imu: Build | None = None  # a light stage in the MEKF, which makes the records from IMU samples
    tracking: Tracking | None = None
    number: int = 1  # of its sensor, among those of its kind


@dataclass(frozen=True, slots=True)
class Sensor:
    """What each home holds as SENSOR, and what an entry point in the group `trn_nav.sensors` names."""

    name: str
    parameters: Mapping[str, type[Section]] = field(default_factory=dict)  # groups, by their names
    extrinsics: Mapping[str, str] = field(default_factory=dict)  # the meaning of each mounts.NAME
    inputs: tuple[Input, ...] = ()
    frontends: tuple[StageSpec, ...] = ()  # where it needs work before it is fused
    channels: tuple[Channel, ...] = ()  # for what those give
    models: tuple[Model, ...] = ()
    # For several of its kind. Each has for itself the blocks and notes whose names begin with the sensor's
    # name, a model's source or one of `states`. A sensor with front ends is single unless it has `further`.
    states: tuple[str, ...] = ()
    further: tuple[StageSpec, ...] = ()  # the front ends that each further one runs
    reads: tuple[str, ...] = ()  # what all share, such as `map`: a group of parameters, and a source
    number: int = 1


def counting(source: str, decode: Callable[[Any], Any]) -> Decoder:
    """The decoder for a function from a message to a record, or to the reason for dropping it."""

    def decoder(_config: Parameters, tally: Tally) -> Decode:
        def counted(msg: Any, _arrival: int | None) -> Any:
            tally.count(source, "read")
            if isinstance(record := decode(msg), str):
                tally.count(source, "dropped", record)
                return None
            return record

        return counted

    return decoder


def untimed(decode: Callable[[Any], Any]) -> Decode:
    return lambda msg, _arrival: decode(msg)
