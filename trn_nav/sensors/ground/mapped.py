"""A map's claim on ranges. Those that it leaves are taken to end on unknown ground."""

from typing import Any

from trn_nav.filter.state import Estimate
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters
from trn_nav.sensors.ground.footprints import Sight


def on_map(
    source: str, sight: Sight, config: Parameters, estimate: Estimate
) -> tuple[Estimate, Array | None, list[Any]]:
    """The estimate after the map's ranges, a mask of those (None with no map), and the records left."""
    return estimate, None, []
