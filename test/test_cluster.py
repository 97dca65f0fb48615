"""Campaigns on a real Dask scheduler, whose workers are processes. All of it listens on loopback only."""

import os
import signal
import socket
import sys
from functools import partial

import psutil
import pytest
from distributed import LocalCluster
from missions import written

from trn_nav.campaign import cluster
from trn_nav.campaign.montecarlo import montecarlo
from trn_nav.campaign.plan import Plan, make_plan
from trn_nav.campaign.workers import Failure
from trn_nav.errors import InputError


def local_cluster(workers):
    """Dask always serves a few pages of its own. They get a free port on loopback, and no dashboard."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 1},
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def address():
    with local_cluster(2) as running:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in processes for each in process.net_connections("tcp")]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        yield running.scheduler_address


def test_the_result_has_the_same_bytes_though_a_worker_is_killed(address, tmp_path):
    mark = tmp_path / "killed"

    class Unlucky(Plan):
        def flight(self, seed):
            if seed == 2 and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().flight(seed)

    plan = make_plan("multirotor", duration=1.0)
    montecarlo(plan, 4, tmp_path / "here", workers=1)
    summary = montecarlo(Unlucky(**vars(plan)), 4, tmp_path / "there", scheduler=address)
    assert mark.exists() and summary["failures"] == 0 and summary["position_rms"] > 0
    for name in ("summary.json", "report.html"):
        assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "there" / name).read_bytes()


def test_a_scenarios_trajectory_travels_with_it(address, tmp_path):
    (tmp_path / "path.tum").write_text("0 0 0 50\n2 9 0 40\n")
    plan = make_plan(str(written(tmp_path, trajectory={"file": "path.tum"})))
    for path in list(tmp_path.iterdir()):
        path.unlink()
    summary = montecarlo(plan, 1, tmp_path / "out", scheduler=address)
    assert summary["failures"] == 0 and summary["touchdown"]["runs"] == 1


def test_a_seed_that_kills_every_worker_fails_alone(address, monkeypatch):
    def run(seed):
        return os.kill(os.getpid(), signal.SIGKILL) if seed == 1 else 6 // seed

    monkeypatch.setattr(cluster, "_AHEAD", 1)
    raised, killed, *rest = cluster.map_on_cluster(run, range(4), address)
    assert raised.cause.startswith("ZeroDivisionError") and rest == [3, 2]
    assert killed == Failure("every worker that flew it died")


def test_a_file_that_a_worker_cannot_see_is_refused(address, tmp_path, monkeypatch):
    (tmp_path / "site.tif").write_text("only here")
    monkeypatch.chdir(tmp_path)  # The workers stay where they were.
    with pytest.raises(InputError, match=r"cannot read site\.tif\. Copy it"):
        next(cluster.map_on_cluster(abs, [1], address, ["site.tif"]))


def test_a_worker_with_another_version_is_refused(address, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    with pytest.raises(InputError, match=r"Install version 0\.0\.0 there"):
        next(cluster.map_on_cluster(abs, [1], address))


def test_a_cluster_with_no_worker_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(cluster, "_NO_WORKER", 1)
    with local_cluster(0) as empty, pytest.raises(InputError, match="no worker"):
        next(cluster.map_on_cluster(abs, [1], empty.scheduler_address))


def test_a_scheduler_that_goes_away_gets_a_plain_message(monkeypatch):
    monkeypatch.setattr(cluster, "_AHEAD", 1)
    monkeypatch.setattr(cluster, "_CONNECT", 2)
    with local_cluster(1) as running:
        results = cluster.map_on_cluster(abs, [-1, -2], running.scheduler_address)
        assert next(results) == 1
    with pytest.raises(InputError, match="Lost the Dask scheduler"):
        next(results)


def test_what_cannot_work_gets_a_plain_message(tmp_path, monkeypatch):
    fly = partial(montecarlo, make_plan("multirotor"), 1, tmp_path / "out")
    monkeypatch.setattr(cluster, "_CONNECT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nobody = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        for wrong in (nobody, "", "nonsense://"):
            with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
                fly(scheduler=wrong)
        with pytest.raises(InputError, match="not both"):
            fly(scheduler=nobody, workers=2)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match=r"pip install '\.\[dask\]'"):
            fly(scheduler=nobody)
    assert not list(tmp_path.iterdir())
