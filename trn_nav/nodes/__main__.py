"""Run one node: `ros2 run trn_nav node NAME`, or `python -m trn_nav.nodes NAME`.

With `mekf imu_ingest`, the second node shares the process of the first, and hands it its records by a call.
"""

import gc
import os
import signal
import sys
from itertools import takewhile
from pkgutil import resolve_name
from typing import Any

from trn_nav.errors import InputError
from trn_nav.nodes.processes import freeze_heap, keep_freed_memory, set_priority, stop_with_parent

# By role. A process imports only its own.
_CLASSES = {
    "frontend": "stage_node:StageNode",
    "estimator": "estimator:EstimatorNode",
    "backend": "pose_graph:PoseGraphNode",
}


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # A node that is stopped as it loads prints no traceback.
    stop_with_parent()
    gc.disable()  # Loading makes objects by the million, and few are garbage.
    # BLAS threads would only take cores from the other nodes. NumPy reads this on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    name, *guests = list(takewhile(lambda word: not word.startswith("-"), sys.argv[1:])) or [""]
    try:
        _run(name, guests)
    except InputError as error:
        print(f"{name}: {error}" if name else error, file=sys.stderr)
        return 2
    return 0


def _node(spec: Any) -> Any:
    kind = resolve_name(f"trn_nav.nodes.{_CLASSES[spec.role]}")
    gc.freeze()
    gc.enable()  # It may have to compile, which does leave garbage.
    return kind(spec)


def _run(name: str, guests: list[str]) -> None:
    """The imports load the sensors of other packages, and so may raise InputError too."""
    from trn_nav.nodes.environment import ESTIMATORS, PLAYER
    from trn_nav.nodes.rig import SIMULATOR
    from trn_nav.nodes.runtime import Runtime
    from trn_nav.pipeline.stages import STAGES

    specs = {spec.name: spec for spec in STAGES}
    if name not in (*specs, PLAYER, SIMULATOR):
        raise InputError(f"Name the node to run: one of {', '.join((*specs, PLAYER, SIMULATOR))}.")
    urgent = [each.name for each in STAGES if each.urgent and each.role == "frontend"]
    if guests and (name not in ESTIMATORS or sorted(guests) != sorted({*guests} & {*urgent})):
        raise InputError(f"Only {', '.join(urgent)} can share a process, and only an estimator's.")
    if spec := specs.get(name):
        set_priority(spec.urgent)
        keep_freed_memory()
    with Runtime(sys.argv) as runtime:
        if spec:
            runtime.add(host := _node(spec))
            for guest in guests:
                runtime.add(node := _node(specs[guest]))
                node.hand_to(host)
            freeze_heap()
            runtime.spin_until(lambda: runtime.interrupted)
        elif name == PLAYER:
            from trn_nav.nodes.bringup import play

            freeze_heap()
            play(runtime)
        else:
            from trn_nav.nodes.simulator import simulate

            freeze_heap()
            simulate(runtime)


if __name__ == "__main__":
    sys.exit(main())
