"""Install trn-nav as a stranger would, in a clean environment outside the checkout, and use it.

    python bench/install.py [wheel] [git]

Both take the last commit, not the working tree. pip fetches the libraries. The exit status is 1 on a failure.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
URL = f"git+{ROOT.as_uri()}"
SCENARIO = "velocimeter"  # It casts rays, and its preset names a file of landmarks.
SHIPPED = """
import json, trn_nav.config.resources as r
print(json.dumps([str(path) for path in r.config_dir().iterdir()]))
"""


def run(folder: Path, *command: str | Path) -> str:
    hidden = ("PYTHON", "AMENT_", "NUMBA_", "VIRTUAL_ENV", "LD_LIBRARY_PATH")
    clean = {key: value for key, value in os.environ.items() if not key.startswith(hidden)}
    done = subprocess.run(command, cwd=folder, env=clean, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def try_out(source: str, folder: Path) -> str:
    began, tools = time.perf_counter(), folder / "venv" / "bin"
    venv.create(tools.parent, with_pip=True)
    package: str | Path = URL
    if source == "wheel":
        run(folder, tools / "pip", "wheel", "--no-deps", "--wheel-dir", "wheels", URL)
        package = next(folder.glob("wheels/*.whl"))
    run(folder, tools / "pip", "install", "--no-compile", package)
    installed = time.perf_counter()

    shipped = [Path(name) for name in json.loads(run(folder, tools / "python", "-c", SHIPPED))]
    wanted = run(ROOT, "git", "ls-tree", "--name-only", "HEAD:config").split()
    if missing := set(wanted) - {path.name for path in shipped if path.is_relative_to(folder)}:
        sys.exit(f"The installation lacks {', '.join(sorted(missing))}.")
    run(folder, tools / "python", "-c", "import gtsam, rasterio")
    run(folder, tools / "trn-nav", "simulate", SCENARIO, "--out", "bag")
    run(folder, tools / "trn-nav", "replay", "bag", "--config", SCENARIO, "--out", "result", "--mcap")
    error = json.loads((folder / "result" / "summary.json").read_text())["errors"]["position_final"]
    if not error < 0.1:
        sys.exit(f"The replay ends {error} m off.")
    return (
        f"installed in {installed - began:.0f} s; first simulate and replay in "
        f"{time.perf_counter() - installed:.0f} s, ending {error:.3f} m off"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sources", nargs="*", help="default: both")
    sources = parser.parse_args().sources or ["wheel", "git"]
    if not set(sources) <= {"wheel", "git"}:
        parser.error("a source is wheel or git")
    for source in sources:
        with tempfile.TemporaryDirectory() as folder:
            print(f"{source}: {try_out(source, Path(folder).resolve())}", flush=True)


if __name__ == "__main__":
    main()
