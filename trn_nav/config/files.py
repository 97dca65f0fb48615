"""Parameter files: plain YAML with nested or dotted keys, or ROS 2's `ros__parameters` layout."""

import difflib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from trn_nav.config.keys import KEYS, SECTIONS
from trn_nav.config.text import read_text
from trn_nav.errors import InputError

FORMAT_VERSION = 1
MAX_BYTES = 1 << 20
MAX_NAMESPACE_DEPTH = 8
ROS_OWN = ("use_sim_time", "qos_overrides", "start_type_description_service")


class _Loader(yaml.SafeLoader):
    """Safe YAML that refuses a repeated key, where PyYAML would silently lose the first."""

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


def parse_yaml(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        raise InputError(f"{origin} is not valid YAML{line}: {error.problem}.") from None
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply to hold parameters.") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"{origin} is not valid YAML: {str(error).splitlines()[0]}.") from None


def read_parameters(path: Path) -> dict[str, Any]:
    """The file's values by dotted key. Neither keys nor values are checked yet."""
    document = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if document is None:
        return {}
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold lines of `key: value`, such as `world.gravity: 1.62`.")
    nodes = [list(_dotted(block)) for block in _node_blocks(document, MAX_NAMESPACE_DEPTH, set())]
    blocks = [pairs for pairs in nodes if _meant_for_us(pairs)] or nodes
    beside = {key: value for key, value in document.items() if not _holds_nodes(key, value)}
    values: dict[str, Any] = {}
    for pairs in (*blocks, _dotted(beside)):
        for key, value in pairs:
            if key.partition(".")[0] in ROS_OWN:
                continue
            if key in values and key in KEYS and _shallow(values[key]) != _shallow(value):
                raise InputError(f"{path} gives {key} two different values. Keep one.")
            values[key] = value
    if values.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{path} has a format_version other than {FORMAT_VERSION}. Upgrade trn_nav.")
    return values


def _shallow(value: Any) -> Any:
    """A value without its nested parts, which are invalid anyway and which aliases can make endless."""
    if isinstance(value, list):
        return [None if isinstance(item, list | dict) else item for item in value]
    return None if isinstance(value, dict) else value


def _node_blocks(tree: Any, depth: int, seen: set[int]) -> Iterator[dict[Any, Any]]:
    if isinstance(tree, dict) and depth and id(tree) not in seen:
        seen.add(id(tree))
        for key, value in tree.items():
            if key == "ros__parameters":
                yield value if isinstance(value, dict) else {}
            else:
                yield from _node_blocks(value, depth - 1, seen)


def _holds_nodes(key: Any, value: Any) -> bool:
    return next(_node_blocks({key: value}, MAX_NAMESPACE_DEPTH, set()), None) is not None


def _meant_for_us(pairs: list[tuple[str, Any]]) -> bool:
    """A robot's file also holds the parameters of its drivers; their keys are nothing like ours."""
    return any(difflib.get_close_matches(key, KEYS, n=1, cutoff=0.85) for key, _ in pairs)


def _dotted(tree: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and value and key not in KEYS and (key in SECTIONS or not prefix):
            yield from _dotted(value, f"{key}.")
        elif not (key in SECTIONS and value in (None, {})):
            yield key, value
