"""The parameters of relative navigation and its sensors."""

from typing import Literal

from pydantic import Field

from trn_nav.config.fields import Section


class Relative(Section):
    form: Literal["inertial", "body", "global"] = Field(
        default="inertial",
        description="Koch's `inertial` (iRN) or `body` (bRN) form, or a plain `global` filter to compare.",
    )


class Drag(Section):
    enabled: bool = Field(
        default=False,
        description="Whether rotor drag is fused: for a multirotor in still air, thrust along z.",
    )
    coefficient: float = Field(default=0.3, ge=0, le=10, description="1/s, at the start. It is estimated.")
    coefficient_sigma: float = Field(default=0.15, ge=0, le=10, description="1/s, of that.")
    noise: float = Field(
        default=0.1, gt=0, le=100, description="m/s^2/sqrt(Hz), of the sideways force that is not drag."
    )


class Altimeter(Section):
    sigma: float = Field(default=0.03, gt=0, le=100, description="m, where the message states no variance.")
    roughness: float = Field(
        default=0.02, ge=0, le=10, description="m/sqrt(m): how the ground's height wanders along the way."
    )


class Odometry(Section):
    position_sigma: float | None = Field(
        default=None,
        gt=0,
        le=100,
        description="m, the white noise on each pose. Unset: learnt, as is more drift.",
    )
    orientation_sigma: float | None = Field(default=None, gt=0, le=1, description="rad, likewise.")
    position_drift: float = Field(default=0.02, ge=0, le=10, description="m/sqrt(m) travelled.")
    orientation_drift: float = Field(default=0.003, ge=0, le=1, description="rad/sqrt(m) travelled.")
    turn_drift: float = Field(default=0.02, ge=0, le=1, description="rad/sqrt(rad) turned.")
    scale_sigma: float = Field(
        default=0.02, ge=0, le=0.2, description="Of the odometry's scale, as a fraction."
    )
    wheeled: bool = Field(
        default=False, description="Whether planar odometry also means no motion along the vehicle's own z."
    )
    keyframe_distance: float = Field(default=0.2, gt=0, le=1000, description="m between its keyframes.")
    keyframe_angle: float = Field(default=20.0, gt=0, le=90, description="deg between its keyframes.")
