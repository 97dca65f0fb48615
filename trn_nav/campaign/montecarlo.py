"""Run a campaign, from Python. `trn-nav montecarlo` is this with a progress bar."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from os.path import expanduser
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from trn_nav import __version__
from trn_nav.campaign.cluster import map_on_cluster
from trn_nav.campaign.ensemble import Ensemble
from trn_nav.campaign.page import render_page
from trn_nav.campaign.plan import Plan
from trn_nav.campaign.surveys import PREFIX, release
from trn_nav.campaign.trial import epochs, fly
from trn_nav.campaign.workers import Failure, cores, map_runs
from trn_nav.config.loading import flatten
from trn_nav.errors import InputError
from trn_nav.pipeline.warmup import warm_up
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.reports.folder import ResultFolder, signatures, writing

FORMAT_VERSION = 1
FILES = ("report.html", "summary.json")
MOST_RUNS = 1_000_000


def montecarlo(
    plan: Plan,
    runs: int,
    out: str | Path,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Fly the seeds from `seed` on, write the results to the folder `out`, and return its summary.json.

    `progress` is called with the runs done and their total. `scheduler` is a Dask cluster's address.
    After any exception `out` is as it was.
    """
    out = Path(expanduser(out))
    plan.flight(seed)  # which refuses a bad seed
    if not 1 <= runs <= MOST_RUNS:
        raise InputError(f"Cannot make {runs} runs. Choose from 1 to {MOST_RUNS:,}.")
    if workers is not None and workers < 1:
        raise InputError(f"Cannot run on {workers} workers. Choose 1 or more.")
    if workers is not None and scheduler is not None:
        raise InputError("A Dask cluster has workers of its own. Give --workers or --scheduler, not both.")
    with TemporaryDirectory(prefix=PREFIX) as scratch:
        plan = replace(plan, scratch=scratch)
        with plan.run_configs(seed) as configs:
            for config in configs:
                Pipeline(config)  # What would fail every run, such as a missing file, is refused here.
        return _campaign(plan, range(seed, seed + runs), out, workers, progress, scheduler)


def _campaign(
    plan: Plan,
    seeds: range,
    out: Path,
    workers: int | None,
    progress: Callable[[int, int], None] | None,
    scheduler: str | None,
) -> dict[str, Any]:
    flight = plan.flight(seeds[0])
    with writing(out):
        if (out / "states.csv").exists():
            raise InputError(f"{out} holds the results of a replay. Choose another folder.")
        folder = ResultFolder(out, signatures(*FILES), plan.files)
    try:
        ensembles = {
            config: Ensemble(flight.seconds(epochs(flight)), plan.has_map) for config in plan.configs
        }
        if scheduler is None:
            warm_up()  # so that the workers find the kernels compiled
            results = map_runs(partial(fly, plan), seeds, workers or cores())
        else:
            tidy = partial(release, plan.scratch)
            results = map_on_cluster(partial(fly, plan), seeds, scheduler, plan.files, tidy)
        with closing(results):
            for done, result in enumerate(results):
                for k, ensemble in enumerate(ensembles.values()):
                    ensemble.add(seeds[done], result if isinstance(result, Failure) else result[k])
                if progress:
                    progress(done + 1, len(seeds))

        variants = {name: ensembles[config] for name, config in plan.variants.items()}
        own_flaws = plan.mission.spec.flaws.scale if plan.mission else float(bool(flight.flaws))
        summary = {
            "format_version": FORMAT_VERSION,
            "trn_nav_version": __version__,
            "scenario": plan.scenario,
            "duration": flight.duration,
            "flaws": own_flaws if plan.flaws is None else plan.flaws,
            "seed": seeds[0],
            "runs": len(seeds),
            **ensembles[plan.config].figures(),
            "variants": {name: ensemble.figures() for name, ensemble in variants.items()},
            "parameters": flatten(plan.config),
        }
        page = render_page(summary, ensembles[plan.config], variants)
        with writing(out):
            (folder.draft / "report.html").write_text(page, encoding="utf-8", errors="replace")
            (folder.draft / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
            folder.publish()
        return summary
    finally:
        folder.clean_up()
