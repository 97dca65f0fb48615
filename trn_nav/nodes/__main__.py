"""Run one node: `ros2 run trn_nav node NAME`, or `python -m trn_nav.nodes NAME`."""

import os
import sys
from importlib import import_module

from trn_nav.errors import InputError
from trn_nav.nodes.graph import NODES, PLAYER


def main() -> int:
    name = sys.argv[1] if len(sys.argv) > 1 else ""
    if name not in (*NODES, PLAYER):
        print(f"Name the node to run: one of {', '.join((*NODES, PLAYER))}.", file=sys.stderr)
        return 2
    # BLAS threads would only take cores from the other nodes. NumPy reads this on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from trn_nav.nodes.runtime import Runtime

    try:
        with Runtime(sys.argv) as runtime:
            module = import_module(f"trn_nav.nodes.{name}")
            if name == PLAYER:
                module.play(runtime)
            else:
                runtime.add(module.create())
                runtime.spin_until(lambda: runtime.interrupted)
    except InputError as error:
        print(f"{name}: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
