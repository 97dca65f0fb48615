"""The barometer of docs/new_sensor.md, as it is printed there, added to a copy of the package."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from trn_nav.bags.writer import BagWriter
from trn_nav.records import SECOND, ImuReading

ROOT = Path(__file__).parents[1]
AT_42_METRES = 100821.5  # Pa


def test_one_file_and_one_line_make_a_sensor(tmp_path):
    page = (ROOT / "docs" / "new_sensor.md").read_text()
    module, line = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    package = shutil.copytree(ROOT / "trn_nav", tmp_path / "trn_nav")
    (package / "sensors" / "barometer.py").write_text(module)
    table = package / "config" / "sensors.py"
    table.write_text(table.read_text().replace("SENSORS = {\n", "SENSORS = {\n" + line))

    with BagWriter(tmp_path / "bag", "mcap") as bag:
        for step in range(1, 200):
            stamp, make = step * SECOND // 100, bag.messages
            reading = ImuReading(stamp, "base_link", np.zeros(3), np.array([0, 0, 9.8]))
            bag.write(stamp, "/imu", make.of(reading, stamp))
            pressure = AT_42_METRES if step != 100 else np.nan
            message = make.new("sensor_msgs/FluidPressure", make.header(stamp, "mast"), pressure, 0.0)
            bag.write(stamp, "/pressure", message)
    settings = (
        "topics.barometer=/pressure",
        "mounts.barometer=[0,0,2,0,0,0,1]",
        "initial.position_sigma=100",
    )
    command = [sys.executable, "-m", "trn_nav", "replay", "bag", "--out", "out"]
    subprocess.run(command + [f"--set={setting}" for setting in settings], cwd=tmp_path, check=True)

    counts = json.loads((tmp_path / "out" / "summary.json").read_text())["inputs"]["barometer"]
    assert (counts["read"], counts["fused"], counts["reasons"]) == (199, 198, {"out of range": 1})
    assert np.loadtxt(tmp_path / "out" / "trajectory.tum")[-1, 3] == pytest.approx(40.0, abs=0.1)
    assert "barometer" in (tmp_path / "out" / "report.html").read_text()
