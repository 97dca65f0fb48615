"""A warning for the user who has stated level ground, where the ranges show otherwise."""

from trn_nav.filter.state import Estimate
from trn_nav.records import Notice

_MEMORY = 30.0  # records
_TOO_MANY = 0.2  # of the ranges


def watched(estimate: Estimate, source: str, missed: float, text: str) -> tuple[Estimate, list[Notice]]:
    """Take in the share of one record's ranges that missed the plane, and warn once when too many do."""
    key = f"{source} off the plane"
    if (share := estimate.notes.get(key, 0.0)) > _TOO_MANY:
        return estimate, []
    share += (missed - share) / _MEMORY
    return estimate.noted(key, share), [Notice(estimate.stamp, key, text)] if share > _TOO_MANY else []
