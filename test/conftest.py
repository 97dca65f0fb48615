import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

gc.set_threshold(100_000)  # as the command has it
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

DATA = Path(os.environ.get("TRN_NAV_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    if not DATA.is_dir():
        pytest.skip(f"the real recordings are not in {DATA}; set TRN_NAV_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def kitti_bag(shared_data, tmp_path_factory):
    """The KITTI drive as a bag. Its truth is beside it, as kitti_0005.truth.tum."""
    folder = tmp_path_factory.mktemp("kitti")
    subprocess.run([sys.executable, shared_data / "unpack.py", folder], check=True)
    return folder / "kitti_0005"
