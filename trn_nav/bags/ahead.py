"""Work for the second core, done a little before it is asked for."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

_MOST_WAITING = 256  # items


class Job(NamedTuple):
    work: Callable[[], Any]
    long: bool = True  # whether it is worth a thread: it takes a while, in calls that release the GIL


def ahead(items: Iterable[Any], depth: int) -> Generator[Any, None, None]:
    """The items in their order, with each Job replaced by its result, or by the exception that it raises.

    From the first long one on, they are done in turn on a second thread, up to `depth` before they are
    asked for. Closing the generator ends that thread.
    """
    pool: ThreadPoolExecutor | None = None
    waiting: deque[Any] = deque()
    jobs = 0
    try:
        for item in items:
            if isinstance(item, Job):
                pool = pool or (ThreadPoolExecutor(1, "ahead") if item.long else None)
                item, jobs = (pool.submit(item.work), jobs + 1) if pool else (item.work(), jobs)
            waiting.append(item)
            while waiting and (jobs > depth or len(waiting) > _MOST_WAITING or not _is_job(waiting[0])):
                jobs -= _is_job(waiting[0])
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def _is_job(item: Any) -> bool:
    return isinstance(item, Future)


def _result(item: Any) -> Any:
    return item.result() if _is_job(item) else item
