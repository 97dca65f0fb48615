"""`pip install .` gives the library and `trn-nav`. The nodes' messages need `colcon build` or `make`."""

import runpy
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
LISTED = (ROOT / "requirements.txt").read_text().splitlines()
SHARED = {f"trn_nav.share.{folder}": folder for folder in ("config", "msg")}

setup(
    name="trn-nav",
    version=runpy.run_path(str(ROOT / "trn_nav" / "__init__.py"))["__version__"],
    description="Navigation without GPS: IMU and lidar in, pose and an honest covariance out.",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=[*find_packages(include=["trn_nav", "trn_nav.*"]), *SHARED],
    package_dir=SHARED,
    package_data={"trn_nav.reports": ["*.css"]} | {package: ["*", "*/*"] for package in SHARED},
    install_requires=[line for line in LISTED if not line.startswith("#")],
    extras_require={"dask": ["distributed>=2024.1"], "evalio": ["evalio>=0.6"]},
    entry_points={"console_scripts": ["trn-nav = trn_nav.cli.main:main"]},
)
