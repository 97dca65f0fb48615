"""The chi-square distribution's limits, without SciPy, which takes longer to import than a short replay."""

import math
from functools import lru_cache


def _chance_above(dof: int, value: float) -> float:
    """For a whole number of degrees of freedom this is a finite sum."""
    half, first = 0.5 * value, 0.5 * (dof % 2)
    powers = (first + n for n in range(dof // 2))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1.0)) for power in powers)
    return math.fsum(terms) + (math.erfc(math.sqrt(half)) if first else 0.0)


@lru_cache(maxsize=256)
def gate_limit(dof: int, chance: float) -> float:
    """The NIS that a good measurement exceeds with this chance."""
    if dof <= 0 or chance >= 1.0:
        return 0.0
    if chance <= 0.0:
        return math.inf
    low, high = 0.0, float(dof)
    while _chance_above(dof, high) > chance:
        low, high = high, 2.0 * high
    while low < (middle := 0.5 * (low + high)) < high:
        low, high = (middle, high) if _chance_above(dof, middle) > chance else (low, middle)
    return high
