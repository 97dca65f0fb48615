"""`simulate` and `montecarlo` of a scenario file, and the figures of touchdown."""

import json
import os
import shlex
import tempfile
from dataclasses import replace

import numpy as np
import pytest
from missions import written

from trn_nav.campaign import montecarlo as campaign
from trn_nav.campaign.page import closing_lines
from trn_nav.campaign.plan import make_plan
from trn_nav.campaign.surveys import release
from trn_nav.campaign.touchdown import Touchdown, Touchdowns
from trn_nav.campaign.trial import Astray, fly
from trn_nav.cli.commands import simulate
from trn_nav.config.loading import load_config
from trn_nav.errors import InputError
from trn_nav.replay import replay
from trn_nav.simulation.mission.mission import Mission

MAPPED = {
    "ground": {"maps": {"spacing": 2, "noise": 0.1, "around_site": 300}, "shift": 0.3},
    "sensors": {"imu": {"rate": 20}, "beams": {}, "star_tracker": {"rate": 1}},
    "start": {"offset": 40},
}


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(campaign, "map_runs", lambda run, seeds, _: (run(seed) for seed in seeds))
    monkeypatch.setattr(campaign, "warm_up", lambda: None)


def test_the_printed_command_flies_the_bag_from_its_offset_to_a_lock(tmp_path, capsys):
    scenario = written(tmp_path, **MAPPED)
    for _ in range(2):  # A second run replaces the first.
        simulate(str(scenario), tmp_path / "mission", seed=3)
    _, _, bag, _, config, _, out = shlex.split(capsys.readouterr().out.splitlines()[-1])
    names = ["mission", "mission.yaml", "mission_config.yaml", "mission_map.tif"]
    assert sorted(path.name for path in tmp_path.iterdir()) == names
    config = load_config(config)
    assert np.linalg.norm(np.array(config.initial.position) - [-90, -20, 160]) == pytest.approx(40.0)
    replay(bag, out, config)
    assert np.linalg.norm(np.loadtxt(f"{out}/trajectory.tum")[-1, 1:4] - [0, 0, 85]) < 2.0


@pytest.mark.parametrize("name", ["bag_map.tif", "bag_config.yaml", "bag"])
def test_simulate_replaces_no_file_of_the_users(tmp_path, name):
    scenario = written(tmp_path, ground={"maps": {"spacing": 2, "around_site": 20}})
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} exists"):
        simulate(str(scenario), tmp_path / "bag")
    assert (tmp_path / name).read_text() == "mine" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.usefixtures("in_this_process")
def test_a_campaign_surveys_once_and_reports_touchdown_and_lock(tmp_path, monkeypatch):
    surveys, survey = [], Mission.survey
    monkeypatch.setattr(Mission, "survey", lambda *given: surveys.append(survey(*given)))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    summary = campaign.montecarlo(make_plan(str(written(tmp_path, **MAPPED))), 2, tmp_path / "out")
    assert len(surveys) == 1 and sorted(path.name for path in tmp_path.iterdir()) == ["mission.yaml", "out"]
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    ends, lock = summary["touchdown"], summary["lock"]
    assert ends["position"]["max"] < 2.0 and ends["inside_filter_ellipse"] == 2
    assert (lock["locked"], lock["false_locks"]) == (2, 0) and 0.5 < lock["time"]["max"] < 6.0
    assert "2 of 2 runs locked. False locks: 0." in closing_lines(summary, tmp_path)
    assert "Error at touchdown" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.usefixtures("in_this_process")
def test_a_lock_on_a_misplaced_map_is_false_and_stays_in_the_figures(tmp_path):
    ground = MAPPED["ground"] | {"shift": [20, 0, 0]}
    plan = make_plan(str(written(tmp_path, **MAPPED | {"ground": ground})), ["map.sigma=0.3"])
    summary = campaign.montecarlo(plan, 1, tmp_path / "out")
    assert summary["failures"] == 1 and summary["lock"]["false_locks"] == 1
    assert summary["touchdown"]["mean"] == pytest.approx([20, 0, 0], abs=1.5)
    assert summary["touchdown"]["ellipse"]["azimuth"] == pytest.approx(90, abs=5)
    assert summary["touchdown"]["inside_filter_ellipse"] == 0


def test_a_run_with_nothing_to_see_never_locks(tmp_path):
    ground = {"relief": 0, "maps": {"spacing": 4, "noise": 0.1, "around_site": 300}}
    (outcome,) = fly(make_plan(str(written(tmp_path, **MAPPED | {"ground": ground})), duration=3.0), 0)
    assert not isinstance(outcome, Astray) and outcome.touchdown.locked is None
    assert np.linalg.norm(outcome.touchdown.error) == pytest.approx(40.0, abs=2.0)


@pytest.mark.parametrize(("seed", "same"), [(5, True), ("each", False)])
def test_a_host_that_lacks_the_campaigns_folder_surveys_for_itself(tmp_path, seed, same):
    scenario = written(tmp_path, ground={"seed": seed, "maps": {"spacing": 2, "around_site": 20}})
    plan, seen = replace(make_plan(str(scenario)), scratch=str(tmp_path / "elsewhere")), []
    for run in range(2):
        with plan.run_configs(run) as (config,), open(config.map.path, "rb") as file:
            seen.append((config.map.path, file.read()))
    assert [a == b for a, b in zip(*seen, strict=True)] == [same, same]
    release(plan.scratch)
    assert not os.path.exists(seen[0][0])


def test_the_ellipse_is_that_of_the_errors():
    along = np.array([np.sin(np.radians(30)), np.cos(np.radians(30)), 0.0])
    axes = np.array([4.0 * along, np.cross(along, [0, 0, 1]), [0, 0, 2.0]])
    runs, covariance = Touchdowns(has_map=False), (axes.T @ axes)[:2, :2]
    for seed, error in enumerate(np.random.default_rng(0).normal(size=(5000, 3)) @ axes):
        runs.runs[seed] = Touchdown(error, np.zeros(3), covariance, None, None)
    (ends,) = runs.figures().values()
    for name, tolerance in (("ellipse", 0.03), ("filter_ellipse", 1e-3)):
        found = [ends[name][key] for key in ("semi_major", "semi_minor", "azimuth")]
        assert found == pytest.approx([4 * 3.035, 3.035, 30.0], rel=tolerance)
    assert ends["inside_filter_ellipse"] == pytest.approx(4950, abs=20)
    assert ends["vertical"]["p90"] == pytest.approx(2 * 1.645, rel=0.04)
    assert ends["worst_runs"][0]["error"] == ends["position"]["max"]
