"""Which nodes run, and under which DDS settings. The user's own settings always stand."""

import fcntl
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import distributions
from pathlib import Path

import yaml

from trn_nav.config.resources import config_dir
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.pipeline.stages import STAGES, stages_for

# Humble and Jazzy read only the second. Kilted, with rclpy 9, reads both and warns about the second.
PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
OWN_TRANSPORT = (*PROFILE_VARIABLES, "FASTDDS_BUILTIN_TRANSPORTS", "ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS")
RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
PRIVATE_DOMAINS = range(101, 69, -1)  # the highest whose ports stay below Linux's ephemeral ones


def transport_settings(environment: Mapping[str, str], loopback: bool) -> dict[str, str]:
    """The variables that select one of our Fast DDS profiles; none where the user has chosen a transport."""
    reach = environment.get(RANGE) or "SUBNET"  # sourcing ROS sets this default, so it is no choice
    if (
        any(environment.get(name) for name in OWN_TRANSPORT)
        or "fastrtps" not in (environment.get("RMW_IMPLEMENTATION") or "fastrtps")
        or reach not in ("SUBNET", "LOCALHOST", "SYSTEM_DEFAULT")
    ):
        return {}
    if loopback or reach == "LOCALHOST" or environment.get("ROS_LOCALHOST_ONLY") == "1":
        return _select("fastdds_loopback.xml") | {RANGE: "SYSTEM_DEFAULT"}
    return _select("fastdds.xml")


def link_settings(environment: Mapping[str, str]) -> dict[str, str]:
    """The variables that select the rig's Fast DDS profile, wherever a robot's would have been chosen."""
    return {
        name: str(Path(value).with_name("fastdds_rig.xml")) if Path(value).name == "fastdds.xml" else value
        for name, value in transport_settings(environment, loopback=False).items()
    }


def _select(profile: str) -> dict[str, str]:
    recent = any(int(found.version.split(".")[0]) >= 9 for found in distributions(name="rclpy"))
    return dict.fromkeys(PROFILE_VARIABLES[:1] if recent else PROFILE_VARIABLES, str(config_dir() / profile))


@contextmanager
def private_domain() -> Iterator[str]:
    """A ROS domain ID that no other run of this user's holds, for as long as the block lasts."""
    for domain in PRIVATE_DOMAINS:
        path = Path(tempfile.gettempdir()) / f"trn_nav_{os.getuid()}_domain_{domain}.lock"
        with open(os.open(path, os.O_CREAT | os.O_RDONLY | os.O_NOFOLLOW, 0o600)) as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield str(domain)
            return
    raise InputError(f"{len(PRIVATE_DOMAINS)} bags are being played already. Set ROS_DOMAIN_ID to a free ID.")


# What plays a bag into them, under `ros2 launch`.
PLAYER = "player"
# Any other node that dies is started again. These would come back at the origin, and not say so.
ESTIMATORS = frozenset(spec.name for spec in STAGES if spec.role == "estimator")
(GRAPH,) = (spec.name for spec in STAGES if spec.role == "backend")
TEMPORARY = "trn_nav_temporary_"  # how the names of `config_file`'s files begin


def node_names(config: Config) -> list[str]:
    """In the order that records flow."""
    return [spec.name for spec in stages_for(config)]


def guests_of(config: Config) -> dict[str, list[str]]:
    """The nodes that run in the estimator's process, which spares each IMU sample a hop. By its name.

    With a known map there are none, since samples must keep coming while the estimator searches it.
    """
    specs = stages_for(config)
    guests = [spec.name for spec in specs if spec.urgent and spec.role == "frontend" and not config.map.path]
    return {spec.name: guests for spec in specs if spec.role == "estimator"}


@contextmanager
def config_file(config: Config) -> Iterator[str]:
    """A file for the nodes' `config` parameter, for as long as the block lasts."""
    with tempfile.NamedTemporaryFile("w", prefix=TEMPORARY, suffix=".yaml") as file:
        yaml.safe_dump(config.model_dump(mode="json", exclude_unset=True), file)
        file.flush()
        yield file.name
