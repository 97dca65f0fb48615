"""How a line of a TUM file is spelt."""

from trn_nav.records import SECOND

TUM_POSE = " ".join(["%.6f"] * 3 + ["%.9f"] * 4)


def tum_time(stamp: int) -> str:
    """Every nanosecond, which a float would not keep."""
    seconds, nanoseconds = divmod(abs(stamp), SECOND)
    return f"{'-' * (stamp < 0)}{seconds}.{nanoseconds:09d}"
