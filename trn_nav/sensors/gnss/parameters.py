"""The group `gnss`."""

from trn_nav.parameters import Section, parameter


class GnssParameters(Section):
    sigma: float = parameter(
        3.0, "The horizontal sigma of a fix that states no covariance, in m.", gt=0, le=1e3
    )
    velocity_sigma: float = parameter(
        0.1, "The horizontal sigma of a velocity that states no covariance, in m/s.", gt=0, le=100
    )
    correlation_time: float = parameter(
        60.0, "How long a fix's error lasts, in s. 0: the errors of two fixes are independent.", ge=0, le=1e5
    )
    latency: float = parameter(
        0.0, "How long before its stamp, on the IMU's clock, a fix was taken, in s.", ge=-100, le=100
    )
    latency_sigma: float = parameter(
        0.1, "The sigma of `gnss.latency`, which the filter refines, in s. 0: exact.", ge=0, le=0.5
    )
    patience: float = parameter(
        10.0,
        "For how long fixes that have jumped are taken for multipath, in s. Three times that while another "
        "sensor holds the position.",
        ge=0,
        le=3600,
    )
