"""The barometer of docs/new_sensor.md, as it is printed there."""

import re
from pathlib import Path

import numpy as np

from trn_nav.config.loading import config_from_flat
from trn_nav.pipeline import aids, navigator
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, ImuReading, NavState


def test_one_file_and_one_line_make_a_sensor(monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "new_sensor.md").read_text()
    module, line = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {"Aid": aids.Aid}
    exec(module, names)
    ((kind, aid),) = eval(f"{{{line}}}", names).items()
    monkeypatch.setitem(aids.AIDS, kind, aid)
    monkeypatch.setattr(navigator.Navigator, "takes", (*navigator.Navigator.takes, kind))  # as at import

    pipeline, outputs = Pipeline(config_from_flat({"initial.position_sigma": 100.0})), []
    for step in range(1, 200):
        outputs += pipeline.push(
            ImuReading(step * SECOND // 100, "base_link", np.zeros(3), np.array([0, 0, 9.8]))
        )
        outputs += pipeline.push(kind(step * SECOND // 100, "base_link", 42.0))
    states = [record for record in outputs + pipeline.finish() if isinstance(record, NavState)]
    assert abs(states[-1].pose.p[2] - 42.0) < 0.1
    assert pipeline.tally.counts["barometer"]["fused"] == 199
