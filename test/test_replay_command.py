import json
import os
import pty
import re
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import typer
from sample_messages import START, Messages

from trn_nav.cli.terminal import interruptible
from trn_nav.config.loading import load_config
from trn_nav.replay import replay
from trn_nav.reports.history import STATE_COLUMNS
from trn_nav.reports.recorder import FILES, OPTIONAL_FILES

MAKE = Messages()
COMMAND = [sys.executable, "-m", "trn_nav"]
ROOT = Path(__file__).parents[1]


def room(rng, count=6000):
    """Points on the walls, floor and ceiling of a box around the sensor."""
    rays = rng.normal(size=(count, 3))
    return rays / np.abs(rays / (6, 4, 2)).max(axis=1, keepdims=True) + rng.normal(0, 0.005, (count, 3))


def truth_at_rest(stamp):
    place = MAKE.new("geometry_msgs/Point", 5, 6, 7), MAKE.new("geometry_msgs/Quaternion", 0, 0, 0.6, 0.8)
    pose = MAKE.new("geometry_msgs/PoseWithCovariance", MAKE.new("geometry_msgs/Pose", *place), np.zeros(36))
    still = MAKE.new("geometry_msgs/Twist", MAKE.vector((0, 0, 0)), MAKE.vector((0, 0, 0)))
    twist = MAKE.new("geometry_msgs/TwistWithCovariance", still, np.zeros(36))
    return MAKE.new("nav_msgs/Odometry", MAKE.header(stamp, "world"), "base_link", pose, twist)


def at_rest(seconds=3):
    rng = np.random.default_rng(0)
    for child in ("imu", "lidar"):
        yield "/tf_static", START, MAKE.mount(child, (0, 0, 0, 0, 0, 0, 1))
    for n in range(100 * seconds):
        stamp = START + n * 10**7
        yield "/imu", stamp, MAKE.imu(stamp, rng.normal(0, 1e-3, 3), rng.normal((0, 0, 9.81), 0.01))
        if n % 10 == 5:
            yield "/points", stamp + 1, MAKE.cloud(stamp, room(rng))
            yield "/ground_truth", stamp + 2, truth_at_rest(stamp)


def run(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("bags"), list(at_rest())
    MAKE.write(folder / "good", rows)
    for name, topic in (("no_imu", "/imu"), ("no_clouds", "/points"), ("no_truth", "/ground_truth")):
        MAKE.write(folder / name, [row for row in rows if row[0] != topic])
    broken = MAKE.imu(START, force=(np.nan,) * 3)
    MAKE.write(folder / "nan", [(topic, at, broken if topic == "/imu" else msg) for topic, at, msg in rows])
    MAKE.write(folder / "odd_name", [("/[red]\x1b[2J", START, MAKE.new("acme_msgs/Battery", 12.0))])
    (folder / "empty.mcap").touch()
    replay(folder / "good", folder / "result")
    return folder


@pytest.fixture
def earlier(bags, tmp_path):
    for name, data in (contents(bags / "result") | {"notes.txt": b"mine"}).items():
        (tmp_path / name).write_bytes(data)
    return contents(tmp_path)


def test_a_replay_on_a_terminal_shows_progress_and_writes_everything(bags, tmp_path):
    screen, terminal = pty.openpty()
    command = [*COMMAND, "replay", bags / "good", "--out", tmp_path / "new" / "out"]
    with subprocess.Popen(
        command, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    for words in (b"Replaying", b"100%", b"imu: 300 read", b"points: 30 read", b"RMS", b"report.html"):
        assert words in shown
    assert b"Compiling" not in shown
    written = contents(tmp_path / "new" / "out")
    assert sorted(written) == sorted([*FILES, "graph.g2o"])
    assert all(written[name] == contents(bags / "result")[name] for name in FILES[:3])
    summary = json.loads(written["summary.json"])
    assert summary["errors"]["position_rms"] < 0.05
    assert summary["timings"]["stage_seconds"].keys() >= {"decoding", "imu", "registration", "filter"}


def test_truth_changes_no_estimate(bags, tmp_path):
    assert replay(bags / "no_truth", tmp_path, load_config())["errors"] is None
    assert contents(tmp_path)["states.csv"] == contents(bags / "result")["states.csv"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing", "There is no bag at missing"),
        ("empty.mcap", "empty.mcap is empty"),
        ("no_imu --set topics.imu=/imu", "no IMU messages"),
        ("no_clouds", "/imu  sensor_msgs/msg/Imu  300 messages"),
        ("odd_name", r"/[red]\x1b[2J"),
        ("nan", "every IMU message was dropped"),
        ("good --set world.gravty=1", "Did you mean world.gravity?"),
        ("good --set world.gravity=heavy", "Bad value 'heavy' for world.gravity"),
        ("good --config missing.yaml", "neither a file nor a preset"),
        ("good --sett a=1", "No such option"),
    ],
)
def test_unusable_input_gets_one_plain_message_and_costs_nothing(bags, tmp_path, earlier, arguments, words):
    result = run("replay", *arguments.split(), "--out", tmp_path, cwd=bags)
    assert (result.returncode, result.stdout) == (2, "")
    assert words in result.stderr
    assert result.stderr.count("Error") == 1 and "Traceback" not in result.stderr
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize(("size", "flags"), [(4096, []), (1_500_000, ["--mcap"])])
def test_a_disk_that_fills_up_keeps_the_earlier_result(bags, tmp_path, earlier, size, flags):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    result = run("replay", bags / "good", "--out", tmp_path, *flags, preexec_fn=limit_file_size)
    assert result.returncode == 2
    assert result.stderr.startswith("Error: Cannot write the results") and result.stderr.count("\n") == 1
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_the_earlier_result(bags, tmp_path, earlier, number):
    command = [*COMMAND, "replay", bags / "good", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(tmp_path.glob(".unfinished-*/states.csv")):
            time.sleep(0.002)
        process.send_signal(number)
        assert process.stderr.read() == f"Interrupted. Nothing was written to {tmp_path}.\n"
    assert process.returncode == 130
    assert contents(tmp_path) == earlier


def test_an_interrupt_that_comes_after_the_result_says_so(tmp_path, capsys):
    with pytest.raises(typer.Exit), interruptible(tmp_path / "summary.json"):
        (tmp_path / "summary.json").touch()
        raise KeyboardInterrupt
    assert capsys.readouterr().err == f"Interrupted. The whole result is in {tmp_path}.\n"


def test_a_topic_and_a_frame_named_like_markup_stay_text(tmp_path):
    rows = [(f"{topic}<script>", at, msg) for topic, at, msg in at_rest(2) if topic in ("/imu", "/points")]
    for _, _, message in rows:
        message.header.frame_id = "<script>"
    MAKE.write(tmp_path / "bag", rows)
    replay(tmp_path / "bag", tmp_path, load_config(None, ["topics.imu=/imu<script>"]))
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "/imu&lt;script&gt;" in page and "&#x27;&lt;script&gt;&#x27;" in page


def test_help_imports_nothing_heavy():
    result = run("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0 and all(name in result.stdout for name in ("replay", "simulate", "up"))
    imported = set(re.findall(r"\| +(\w+)", result.stderr))
    assert "typer" in imported and not imported & {"numpy", "numba", "pydantic", "rosbags", "rclpy"}


def test_a_replay_imports_nothing_slow_that_its_bag_does_not_need(bags, tmp_path):
    result = run(
        "replay", bags / "good", "--out", tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    imported = set(re.findall(r"\| +([\w.]+)", result.stderr))
    assert result.returncode == 0 and "numba" in imported
    assert not imported & {"scipy.linalg", "scipy.special", "rosbags", "gtsam", "open3d", "numba.np.linalg"}


def test_compiling_is_announced_once(capsys):
    import numba

    from trn_nav.cli.terminal import compile_notice

    with compile_notice():
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert capsys.readouterr().err.count("Compiling kernels") == 1


def test_the_manual_names_every_field(bags):
    page = (ROOT / "docs" / "replay.md").read_text()
    summary = json.loads((bags / "result" / "summary.json").read_text())
    groups = (
        summary,
        summary["trajectory"],
        summary["timings"],
        summary["errors"],
        summary["updates"]["points"],
    )
    names = [
        *FILES,
        *OPTIONAL_FILES,
        *STATE_COLUMNS.split(","),
        *(name for group in groups for name in group),
    ]
    assert [name for name in names if not re.search(rf"[`.,]{name}[`,]", page)] == []
