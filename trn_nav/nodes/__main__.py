"""Run one node: `ros2 run trn_nav node NAME`, or `python -m trn_nav.nodes NAME`.

With `mekf imu_ingest`, the second node shares the process of the first, and hands it its records by a call.
"""

import gc
import os
import signal
import sys
from itertools import takewhile

from trn_nav.errors import InputError
from trn_nav.nodes.processes import freeze_heap, set_priority, stop_with_parent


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


def _run(name: str, guests: list[str]) -> None:
    """The imports load the sensors of other packages, and so may raise InputError too."""
    from trn_nav.nodes.environment import ESTIMATORS, PLAYER
    from trn_nav.nodes.estimator import EstimatorNode
    from trn_nav.nodes.pose_graph import PoseGraphNode
    from trn_nav.nodes.rig import SIMULATOR
    from trn_nav.nodes.runtime import Runtime
    from trn_nav.nodes.stage_node import StageNode
    from trn_nav.pipeline.stages import STAGES
    from trn_nav.records import Restart

    gc.freeze()
    gc.enable()
    specs = {spec.name: spec for spec in STAGES}
    if name not in (*specs, PLAYER, SIMULATOR):
        raise InputError(f"Name the node to run: one of {', '.join((*specs, PLAYER, SIMULATOR))}.")
    urgent = [each.name for each in STAGES if each.urgent and each.role == "frontend"]
    if guests and (name not in ESTIMATORS or sorted(guests) != sorted({*guests} & {*urgent})):
        raise InputError(f"Only {', '.join(urgent)} can share a process, and only an estimator's.")
    if spec := specs.get(name):
        set_priority(spec.urgent)
    with Runtime(sys.argv) as runtime:
        if spec:
            by_role = {"frontend": StageNode, "estimator": EstimatorNode, "backend": PoseGraphNode}
            host = by_role[spec.role](spec)
            others = [StageNode(specs[guest]) for guest in guests]
            for node in others:
                for kind in (*node.spec.gives, Restart):
                    node.links.hand_to(host.links, kind)
            for node in (host, *others):
                runtime.add(node)
            freeze_heap()
            runtime.spin_until(lambda: runtime.interrupted)
        elif name == PLAYER:
            from trn_nav.nodes.bringup import play

            play(runtime)
        else:
            from trn_nav.nodes.simulator import simulate

            simulate(runtime)


if __name__ == "__main__":
    sys.exit(main())
