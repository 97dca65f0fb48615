"""Run the estimator over a bag, from Python. `trn-nav replay` is this with a progress bar."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from os.path import expanduser
from pathlib import Path
from typing import Any

from trn_nav.bags.reader import Bag
from trn_nav.bags.source import BagSource, TruthSample
from trn_nav.config.schema import Config
from trn_nav.pipeline.warmup import compile_missing
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import StaticTransform
from trn_nav.reports.recorder import Recorder


def replay(
    bag: str | Path,
    out: str | Path,
    config: Config | None = None,
    progress: Callable[[int, int], None] | None = None,
    mcap: bool = False,
    smooth: bool = False,
) -> dict[str, Any]:
    """Write the results to the folder `out`, and return what its summary.json holds.

    `progress` is called with the messages done and their total. `mcap` adds output.mcap, and `smooth`
    the smoothed states.
    Input that cannot be used raises InputError, and after any exception `out` is as it was.
    """
    config = config or Config()
    if smooth:
        config = config.changed("filter", smooth=True)
    with Bag(bag) as recording:
        source = BagSource(recording, config)
        config = source.inputs.config
        compile_missing(config)
        with Recorder(expanduser(out), config, str(bag), mcap, recording) as recorder:
            pipeline = Pipeline(config, graph=True)
            with closing(source.blocks(pipeline.tally)) as records:
                for record in records:
                    if isinstance(record, StaticTransform):
                        recorder.add_static(record)
                    for result in (record,) if isinstance(record, TruthSample) else pipeline.push(record):
                        recorder.add(result)
                    if progress:
                        progress(source.done, source.total)
            for result in pipeline.finish():
                recorder.add(result)
            return recorder.finish(pipeline.tally, pipeline.graph, partial(_explain, recording, config))


def _explain(bag: Bag, config: Config, seconds: float) -> list[dict[str, str]]:
    from trn_nav.doctor.explanation import explain  # Its imports take longer than a short replay.

    return explain(bag, config, seconds)
