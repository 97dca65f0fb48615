"""No command replaces an input or a user's own file, and none ends in a traceback for want of an output."""

import os
import shutil
import subprocess
import sys

import pytest
import typer
from sample_messages import Messages
from test_g2o import SQUARE
from test_graph_stage import LAP, circle, fed, loop
from test_replay_command import at_rest, run
from test_reports import contents, flight, record

from trn_nav import __version__
from trn_nav.campaign.montecarlo import montecarlo
from trn_nav.campaign.plan import make_plan
from trn_nav.cli import commands
from trn_nav.cli.commands import optimize
from trn_nav.config.loading import load_config
from trn_nav.errors import InputError
from trn_nav.replay import replay
from trn_nav.reports.graph_files import GRAPH_FILES, save_graph
from trn_nav.reports.recorder import FILES, OPTIONAL_FILES, Recorder


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own") / "bag"
    Messages().write(folder, list(at_rest(2)))
    return next(path for path in folder.iterdir() if path.name != "metadata.yaml")


@pytest.fixture(scope="module")
def looped():
    stage = fed(circle(LAP + 1)[1])[0]
    stage.graph.add_loop(loop(0, LAP))
    return stage


def test_a_bag_named_like_an_output_is_never_touched(bag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(bag, "output.mcap")
    for _ in range(2):  # the second time, beside an earlier result
        replay("output.mcap", ".")
    before = contents(tmp_path)
    assert before["output.mcap"] == bag.read_bytes() and "summary.json" in before
    for given, cause in (("output.mcap", "is an input"), (".", "a part of the bag"), (bag, "not part of")):
        with pytest.raises(InputError, match=cause):
            replay(given, tmp_path, mcap=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("key", ["map.path", "landmarks.path"])
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_earlier_result_that_is_an_input_stays(tmp_path, monkeypatch, key, link):
    monkeypatch.chdir(tmp_path)
    record("o", flight())
    if link:
        link("o/map.ply", "site.ply")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"map\.ply, which is an input"):
        record(tmp_path / "o", flight(), f"{key}={'site.ply' if link else 'o/../o/map.ply'}")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", [*FILES, *OPTIONAL_FILES])
@pytest.mark.parametrize("beside_a_result", [False, True])
def test_a_users_file_with_the_name_of_an_output_stops_the_run_at_once(tmp_path, name, beside_a_result):
    if beside_a_result:
        record(tmp_path, flight())
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name}, which is not part of an earlier result"):
        Recorder(tmp_path, load_config(None, ["filter.smooth=true"]), "run", mcap=True)
    assert contents(tmp_path) == before


def test_a_file_kept_from_a_result_is_the_users_and_so_is_a_link(tmp_path):
    record(tmp_path / "first", flight())
    (tmp_path / "kept").mkdir()
    (tmp_path / "first" / "map.ply").rename(tmp_path / "kept" / "map.ply")
    (tmp_path / "first" / "map.ply").symlink_to(tmp_path / "kept" / "map.ply")
    for folder in ("first", "kept"):
        with pytest.raises(InputError, match="not part of an earlier result"):
            record(tmp_path / folder, flight())


def test_every_file_of_an_earlier_result_is_recognised(tmp_path, looped, bag):
    replay(bag, tmp_path, mcap=True, smooth=True)
    save_graph(looped, tmp_path)
    assert contents(tmp_path).keys() == {*FILES, *OPTIONAL_FILES}
    record(tmp_path, flight())
    assert contents(tmp_path).keys() == set(FILES)


def test_a_file_that_appears_during_the_run_costs_neither_itself_nor_the_run(tmp_path):
    def records():
        yield from flight()
        (tmp_path / "report.html").write_text("mine")

    with pytest.raises(InputError, match="The new result is in") as caught:
        record(tmp_path, records())
    (aside,) = tmp_path.glob("result-*")
    assert str(aside) in str(caught.value) and contents(aside).keys() >= set(FILES)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_campaign_keeps_a_users_report(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not part of an earlier result"):
        montecarlo(make_plan("tunnel"), 1, tmp_path)
    assert contents(tmp_path) == {"report.html": b"mine"}


def test_saving_the_graph_keeps_the_map_in_use_and_a_users_files(tmp_path, looped):
    plain, in_use = fed(circle(5)[1])[0], [str(tmp_path / "map_optimized.ply")]
    save_graph(looped, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="is an input"):
        save_graph(looped, tmp_path, in_use)
    assert contents(tmp_path) == before and before.keys() == set(GRAPH_FILES)
    (tmp_path / "trajectory_optimized.tum").write_text("mine")
    assert save_graph(plain, tmp_path, in_use) == ["graph.g2o"]
    assert contents(tmp_path)["map_optimized.ply"] == before["map_optimized.ply"]
    assert contents(tmp_path)["trajectory_optimized.tum"] == b"mine"


def test_optimize_replaces_only_its_own_output(tmp_path):
    given, out, other = (tmp_path / name for name in ("in.g2o", "out.g2o", "other.g2o"))
    for path in (given, other):
        path.write_text(SQUARE)
    for _ in range(2):
        optimize(given, out)
    (tmp_path / "here").symlink_to(tmp_path)
    before = contents(tmp_path)
    for source, target in ((given, given), (out, tmp_path / "here" / "out.g2o"), (given, other)):
        with pytest.raises(InputError, match="not part of" if target == other else "is an input"):
            optimize(source, target)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "words",
    [
        "replay ~/bag --config=~/robot.yaml --out=~",
        "optimize ~/in.g2o --out=~/summary.json",
        "montecarlo plain --runs 1 --out=~",
        "simulate plain --out=~",
    ],
)
def test_a_tilde_is_home_in_every_path(bag, tmp_path, monkeypatch, words):
    """Each command gets as far as finding the user's file there."""
    shutil.copytree(bag.parent, tmp_path / "bag")
    for name, text in {"robot.yaml": "filter.buffer: 0.5", "summary.json": "mine", "in.g2o": SQUARE}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path / "bag")
    name, *arguments = words.split()
    app = typer.Typer()
    app.command()(getattr(commands, name))
    with pytest.raises(InputError, match=f"{tmp_path}(/summary.json, which is not| exists and holds)"):
        app(arguments)


def in_shell(script, folder):
    command = ["bash", "-c", f'"$0" -m trn_nav {script}', sys.executable]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


FULL = "Error: Cannot write to standard output: No space left on device.\n"


@pytest.mark.parametrize(
    ("script", "status", "errors"),
    [
        ("--help > /dev/full", 1, FULL),
        ("--version > /dev/full", 1, FULL),
        ("--version >&-", 0, ""),
        ("optimize 2> /dev/full", 2, ""),
        ("optimize 2>&-", 2, ""),
    ],
)
def test_a_full_or_closed_output_gives_a_plain_end(tmp_path, script, status, errors):
    done = in_shell(script, tmp_path)
    assert (done.returncode, done.stderr) == (status, errors)


def test_a_replay_with_nowhere_to_print_still_writes_its_result(bag, tmp_path):
    assert in_shell(f"replay {bag} --out o > /dev/full 2>&-", tmp_path).returncode == 1
    assert contents(tmp_path / "o").keys() >= set(FILES)


def test_a_reader_that_has_gone_gets_no_message():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "trn_nav", "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_the_version_is_shown():
    assert run("--version").stdout == f"trn-nav {__version__}\n"
