"""Parameter files: plain YAML with nested or dotted keys, or ROS 2's `ros__parameters` layout."""

import difflib
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import yaml

from trn_nav.config.schema import ALL_KEYS, ALL_SECTIONS, value_schema
from trn_nav.errors import InputError
from trn_nav.sensors.registry import FRONTENDS, INPUTS
from trn_nav.text import read_text

FORMAT_VERSION = 1
MAX_BYTES = 1 << 20
MAX_NAMESPACE_DEPTH = 8
ROS_OWN = ("use_sim_time", "qos_overrides", "start_type_description_service")
NODES_OWN = ("graph_folder", "bag", "scenario", "seed", "duration", "wait")  # each of one node
# Many a driver is called as its sensor's input is, so a node of such a name is not taken for ours.
NODES = (
    *(name for name in FRONTENDS if name not in INPUTS),
    *get_args(ALL_KEYS["estimator"].annotation),
    "pose_graph",
)
_BLOCK = "ros__parameters"
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

Pairs = list[tuple[str, Any]]


class _Loader(yaml.SafeLoader):
    """Safe YAML that leaves scalars as text, since YAML 1.1 takes 010 for 8, 1:30 for 90 and `on` for true.

    It refuses a repeated key, where PyYAML would silently lose the first.
    """

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        guessed = kind is yaml.ScalarNode and not tag.endswith((":null", ":merge"))
        return self.DEFAULT_SCALAR_TAG if guessed else tag

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' appears twice; merge the two", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return node


def _array(loader: _Loader, node: Any) -> Any:
    """Some releases of `ros2 param dump` spell a list of numbers as a type code, and then the list."""
    return loader.construct_sequence(node, deep=True)[1]


_Loader.add_constructor("tag:yaml.org,2002:python/object/apply:array.array", _array)


def parse_yaml(text: str, origin: str) -> Any:
    """Lists, mappings, None and text. `typed` makes numbers and flags of the text."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        cause = "it is indented with a tab; use spaces" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{origin} is not valid YAML{line}: {cause}.") from None
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply to hold parameters.") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"{origin} is not valid YAML: {str(error).splitlines()[0]}.") from None


def typed(key: str, value: Any) -> Any:
    """A name stays as it was spelt. For any other key, text becomes the number or the flag that it spells."""
    if key not in ALL_KEYS or value_schema(key).get("type") == "string":
        return value
    return [_scalar(item) for item in value] if isinstance(value, list) else _scalar(value)


def _scalar(text: Any) -> Any:
    if not isinstance(text, str):
        return text
    plain = re.sub(r"\.(?=inf$|nan$)", "", text.lower().replace("\N{MINUS SIGN}", "-"))
    with suppress(ValueError):
        return int(plain, 16 if "0x" in plain else 10)
    with suppress(ValueError):
        return float(plain)
    return _FLAGS.get(plain, text)


def outside_schema(key: str) -> bool:
    """Whether a ROS parameter is ROS's own or a single node's."""
    return key.partition(".")[0] in (*ROS_OWN, *NODES_OWN) or key.startswith("_")


def read_parameters(path: Path) -> dict[str, Any]:
    """The file's values by dotted key. Neither keys nor values are checked yet."""
    # Text copied from a web page has no-break spaces. Only one inside a name is meant.
    spaced = re.sub(r"(?<!\w)\xa0|\xa0(?!\w)", " ", read_text(path, MAX_BYTES))
    document = parse_yaml(spaced, str(path))
    if document is None:
        return {}
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold lines of `key: value`, such as `world.gravity: 1.62`.")
    nodes: list[tuple[str, Pairs]] = []
    beside = {}
    for key, value in document.items():
        if _holds_nodes(key, value, MAX_NAMESPACE_DEPTH, set()):
            nodes += _node_blocks({key: value}, "", path, set())
        else:
            beside[key] = value
    plain = [(key, value) for key, value in _dotted(beside) if key.partition(".")[0] not in ROS_OWN]
    blocks = [pairs for name, pairs in nodes if _meant_for_us(name, pairs)]
    if not blocks and not beside:  # It may be the wrong file, which the first unknown key will show.
        blocks = [pairs for _, pairs in nodes]
    values: dict[str, Any] = {}
    for pairs in (*blocks, plain):
        for key, text in pairs:
            value = typed(key, text)
            if key in values and key in ALL_KEYS and _shallow(values[key]) != _shallow(value):
                raise InputError(f"{path} gives {key} two different values. Keep one.")
            values[key] = value
    if _scalar(values.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"{path} has a format_version other than {FORMAT_VERSION}. Upgrade trn_nav.")
    return values


def dotted_values(tree: dict[Any, Any]) -> dict[str, Any]:
    """The same of parameters that are a part of another document."""
    return {key: typed(key, text) for key, text in _dotted(tree)}


def _shallow(value: Any) -> Any:
    """A value without its nested parts, which are invalid anyway and which aliases can make endless."""
    if isinstance(value, list):
        return [None if isinstance(item, list | dict) else item for item in value]
    return None if isinstance(value, dict) else value


def _like_block(key: Any) -> bool:
    return re.fullmatch(r"ros2?[-_ .]*par[a-z]*", str(key), re.I) is not None


def _holds_nodes(key: Any, value: Any, depth: int, seen: set[int]) -> bool:
    if _like_block(key) or str(key).startswith("/") or (key in NODES and key not in ALL_SECTIONS):
        return True
    if not isinstance(value, dict) or not depth or id(value) in seen or key in ROS_OWN:
        return False
    seen.add(id(value))
    return any(_holds_nodes(*item, depth - 1, seen) for item in value.items())


def _node_blocks(tree: dict[Any, Any], name: str, path: Path, seen: set[int]) -> Iterator[tuple[str, Pairs]]:
    """Each node's full name and its parameters. As in ROS, no value may stand outside such a block."""
    seen.add(id(tree))
    for key, value in tree.items():
        if key == _BLOCK and isinstance(value, dict | None):
            yield name, [pair for pair in _dotted(value or {}) if not outside_schema(pair[0])]
        elif key == _BLOCK:
            raise InputError(f"{path}: {_BLOCK} must hold lines of `key: value`.")
        elif _like_block(key):
            raise InputError(f"{path}: '{key}' must be spelt {_BLOCK}, with two underscores.")
        elif isinstance(value, dict) and _holds_nodes(key, value, MAX_NAMESPACE_DEPTH, set()):
            if id(value) not in seen:
                yield from _node_blocks(value, f"{name}/{key}".lstrip("/"), path, seen)
        elif value is not None:
            raise InputError(
                f"{path}: '{key}' in '{name or '/'}' is not under {_BLOCK}. Indent it below `{_BLOCK}:`."
            )


def _meant_for_us(name: str, pairs: Pairs) -> bool:
    """A robot's file also holds its drivers' parameters, and a few of their keys may look like ours."""
    alike = [
        key for key, _ in pairs if difflib.get_close_matches(key, (*ALL_KEYS, "config"), n=1, cutoff=0.85)
    ]
    node = name.rpartition("/")[2]
    if node in NODES or (alike and node in ("", "*", "**")):
        return True
    return 2 * sum("." in key or key in ALL_KEYS for key in alike) >= len(pairs)


def _dotted(tree: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and value and key not in ALL_KEYS and (key in ALL_SECTIONS or not prefix):
            yield from _dotted(value, f"{key}.")
        elif not (key in ALL_SECTIONS and value in (None, {})):
            yield key, value
