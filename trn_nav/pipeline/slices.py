"""Work that can be done a slice at a time, so that a node's odometry does not wait for all of it."""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")
Sliced = Generator[None, None, Result]  # It yields after each millisecond or so.


def at_once(work: Sliced[Result]) -> Result:
    """Do all that is left of it."""
    try:
        while True:
            next(work)
    except StopIteration as done:
        result: Result = done.value
        return result
