"""Pauses in a model's long work, such as a search of the map, in which a node sends the odometry that is due.

A pause changes nothing in the filter, so the estimates are those of a replay, which makes no use of them.
"""

from collections.abc import Callable

TAKERS: list[Callable[[], None]] = []


def give_way() -> None:
    """Call it every millisecond or so."""
    for take in TAKERS:
        take()
