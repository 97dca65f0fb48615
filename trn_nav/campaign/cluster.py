"""The map over runs, on a Dask cluster. Dask flies a dead worker's seeds again, so no result changes."""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from trn_nav import __version__
from trn_nav.campaign.workers import Failure, Result, attempt
from trn_nav.errors import InputError

_CONNECT = 10  # s
_NO_WORKER = 300  # s for which a cluster may be empty, as one that queues for machines is at first
_AHEAD = 2000  # runs in the cluster's hands, which bounds the memory of their results


def map_on_cluster(
    run: Callable[[int], Result],
    seeds: Sequence[int],
    address: str,
    files: Sequence[str] = (),
    tidy: Callable[[], None] | None = None,
) -> Generator[Result | Failure, None, None]:
    """As `workers.map_runs`. Closing this withdraws the runs that are left, and the cluster stays up.

    Every worker must see the `files` as they are here, and calls `tidy` after the last run.
    """
    with _connect(address) as client:
        try:
            _result(client, client.submit(int, pure=False))  # so that a worker is there to be asked
            _check_workers(client)
            _check_files(client, files)
            shared = client.submit(
                partial(_same, run), pure=False
            )  # so that it travels once, not with each seed
            futures = (client.submit(attempt, shared, seed, pure=False) for seed in seeds)
            window = deque(islice(futures, _AHEAD))
            while window:
                yield _result(client, window.popleft())
                window.extend(islice(futures, 1))
            if tidy:
                client.run(tidy, on_error="ignore")
        except (OSError, CancelledError) as error:
            raise InputError(
                f"Lost the Dask scheduler at {address} ({type(error).__name__}). Nothing was written. "
                "Its log says why."
            ) from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. In trn_nav's checkout, run: pip install '.[dask]'"
        ) from None
    try:
        if not address.strip():  # which Dask would take as leave to start a cluster
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at '{address}': {error}. "
            "Give the address that `dask scheduler` printed, such as tcp://HOST:8786."
        ) from None


def _check_workers(client: Any) -> None:
    def version() -> str:  # Nested, so that it travels whole to a worker that lacks this module.
        try:
            import trn_nav
        except ImportError:
            return "no trn_nav"
        return f"trn_nav {trn_nav.__version__}"

    for worker, found in client.run(version, on_error="ignore").items():
        if found != f"trn_nav {__version__}":
            raise InputError(f"The Dask worker {worker} has {found}. Install version {__version__} there.")


def _check_files(client: Any, files: Sequence[str]) -> None:
    for worker, sizes in client.run(_sizes, files, on_error="ignore").items() if files else ():
        for path, there, here in zip(files, sizes, _sizes(files), strict=True):
            if there != here:
                fault = "cannot read" if there is None else "has another file than this host's at"
                raise InputError(
                    f"The Dask worker {worker} {fault} {path}. Copy it to that path on every host, "
                    "or keep it on a shared file system."
                )


def _sizes(files: Sequence[str]) -> list[int | None]:
    return [os.path.getsize(path) if os.access(path, os.R_OK) else None for path in files]


def _same(value: Any) -> Any:
    return value


def _result(client: Any, future: Any) -> Any:
    from distributed import KilledWorker
    from distributed import TimeoutError as Waiting

    empty = 0
    while empty < _NO_WORKER:
        with suppress(Waiting):
            try:
                return future.result(timeout=1)
            except KilledWorker:
                return Failure("every worker that flew it died")
        empty = 0 if client.nthreads() else empty + 1
    raise InputError(
        f"The Dask scheduler has had no worker for {_NO_WORKER} s. Start some with `dask worker ADDRESS`."
    )
