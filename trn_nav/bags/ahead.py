"""Work for the second core, done a little before it is asked for."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_DEPTH = 2


def ahead(work: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    """As `map`, with the same results and exceptions in the same places, but `work` runs on a second thread.

    It pays only for work that releases the GIL. The first item is done here, and nothing more until the
    second is asked for, so a glance at a file starts no thread. Closing the generator ends the thread.
    """
    yield from map(work, items[:1])
    pool = ThreadPoolExecutor(1, "ahead")
    try:
        pending: deque[Future[Result]] = deque()
        for item in items[1:]:
            pending.append(pool.submit(work, item))
            if len(pending) > _DEPTH:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
