"""The parameters of the 2D laser."""

from pydantic import Field

from trn_nav.config.fields import Section


class Laser(Section):
    min_range: float = Field(
        default=0.15, ge=0, description="m. Nearer returns are taken to be the vehicle itself."
    )
    keyframe_distance: float = Field(default=0.5, gt=0, le=100, description="m of travel between keyframes.")
    wheel_noise: float = Field(
        default=0.05,
        gt=0,
        le=10,
        description="With no IMU: the odometry's error in m and rad, after a metre or a radian of motion.",
    )
