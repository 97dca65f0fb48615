"""A receiver's fixes and velocities, through the real nodes."""

import json

import numpy as np
import pytest
from gnss_flights import drive, road
from ros_graph import PATIENCE, loopback, up

pytest.importorskip("trn_nav.msg")
from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import load_config
from trn_nav.replay import replay
from trn_nav.simulation.recording import bag_rows


def test_a_bag_with_gnss_plays_as_it_replays(tmp_path):
    bag = tmp_path / "bag"
    write_bag(bag, bag_rows(drive(0, road(3.0, 2.5, -2.0), velocity=True)))
    settings = ["topics.gnss=/gnss/fix", "topics.gnss_velocity=/gnss/fix_velocity", "filter.buffer=10"]
    options = [word for setting in settings for word in ("--set", setting)]
    with loopback(), up("--bag", bag, "--out", tmp_path / "live", *options) as process:
        _, said = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, said
    live = json.loads((tmp_path / "live" / "summary.json").read_text())
    offline = replay(bag, tmp_path / "offline", load_config(None, settings))
    assert live["inputs"] == offline["inputs"] and live["origin"] == offline["origin"]
    paths = (np.loadtxt(tmp_path / name / "trajectory.tum") for name in ("live", "offline"))
    np.testing.assert_allclose(*paths, rtol=0, atol=1e-4)
