"""Run a peer's own command with a stopwatch around its estimator: stopwatch.py PEER BAG

This runs in the peers' environment. It leaves `seconds.txt` and the peer's own output in the current folder.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

durations: list[float] = []


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        begin = time.perf_counter()
        try:
            return function(*args, **kwargs)
        finally:
            durations.append(time.perf_counter() - begin)

    return wrapper


def kiss_icp() -> Callable[..., Any]:
    from kiss_icp.kiss_icp import KissICP
    from kiss_icp.tools.cmd import app

    KissICP.register_frame = timed(KissICP.register_frame)
    return app


def rko_lio() -> Callable[..., Any]:
    from rko_lio.cli import app
    from rko_lio.lio import LIO

    LIO.register_scan = timed(LIO.register_scan)
    LIO.add_imu_measurement = timed(LIO.add_imu_measurement)
    return app


if __name__ == "__main__":
    command = {"kiss-icp": kiss_icp, "rko-lio": rko_lio}[sys.argv[1]]()
    try:
        command(sys.argv[2:])
    finally:
        Path("seconds.txt").write_text(str(sum(durations)))
