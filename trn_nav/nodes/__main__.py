"""Run one node: `ros2 run trn_nav node NAME`, or `python -m trn_nav.nodes NAME`."""

import gc
import os
import signal
import sys

from trn_nav.errors import InputError
from trn_nav.nodes.processes import freeze_heap, set_priority, stop_with_parent


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # A node that is stopped as it loads prints no traceback.
    stop_with_parent()
    gc.disable()  # Loading makes objects by the million, and few are garbage.
    # BLAS threads would only take cores from the other nodes. NumPy reads this on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    name = sys.argv[1] if len(sys.argv) > 1 else ""
    try:
        _run(name)
    except InputError as error:
        print(f"{name}: {error}" if name else error, file=sys.stderr)
        return 2
    return 0


def _run(name: str) -> None:
    """The imports load the sensors of other packages, and so may raise InputError too."""
    from trn_nav.nodes.environment import PLAYER
    from trn_nav.nodes.estimator import EstimatorNode
    from trn_nav.nodes.pose_graph import PoseGraphNode
    from trn_nav.nodes.rig import SIMULATOR
    from trn_nav.nodes.runtime import Runtime
    from trn_nav.nodes.stage_node import StageNode
    from trn_nav.pipeline.stages import STAGES

    gc.freeze()
    gc.enable()
    specs = {spec.name: spec for spec in STAGES}
    if name not in (*specs, PLAYER, SIMULATOR):
        raise InputError(f"Name the node to run: one of {', '.join((*specs, PLAYER, SIMULATOR))}.")
    if spec := specs.get(name):
        set_priority(spec.urgent)
    with Runtime(sys.argv) as runtime:
        if spec:
            by_role = {"frontend": StageNode, "estimator": EstimatorNode, "backend": PoseGraphNode}
            runtime.add(by_role[spec.role](spec))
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
