"""What the benchmarks share: running records through a pipeline, and ending as a command."""

import sys
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from trn_nav.errors import InputError
from trn_nav.pipeline.wiring import Pipeline


def outputs_of(pipeline: Pipeline, rows: Iterable[tuple[int, Any]]) -> list[Any]:
    """All that it gives for these (arrival, record), to the end."""
    return [output for _, record in rows for output in pipeline.push(record)] + pipeline.finish()


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Exit with its status; or as `trn-nav` does, with 2 for unusable input and 130 for Ctrl-C."""
    try:
        sys.exit(main())
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
