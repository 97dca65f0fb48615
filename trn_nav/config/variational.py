"""The parameters of the variational estimator. Inertia, mass and damping default to Izadi and Sanyal's."""

from typing import Annotated

from pydantic import Field

from trn_nav.config.fields import Section

Gain = Annotated[float, Field(ge=0.01, le=100)]
Diagonal = Annotated[tuple[Gain, ...], Field(min_length=3, max_length=3)]
Rate = Annotated[tuple[Annotated[float, Field(ge=-100, le=100)], ...], Field(min_length=3, max_length=3)]


class Variational(Section):
    gyro: bool = Field(default=True, description="Whether the gyro is used. If not, beacons give the rate.")
    cutoff: float = Field(
        default=8.0, ge=0.1, le=1000, description="rad/s, of the filter that takes velocities from beacons."
    )
    initial_rate: Rate | None = Field(
        default=None, description="rad/s in the body, the first estimate of its rate. Unset: as measured."
    )
    inertia: Diagonal = Field(default=(0.9, 0.6, 0.3), description="The diagonal of the gain J.")
    mass: Diagonal = Field(default=(0.0608, 0.0486, 0.0365), description="The diagonal of the gain M.")
    rotation_damping: Diagonal = Field(default=(2.7, 2.2, 1.5), description="The diagonal of the gain D_r.")
    translation_damping: Diagonal = Field(
        default=(0.1, 0.12, 0.14), description="The diagonal of the gain D_t."
    )
    rotation_stiffness: Gain = Field(default=5.0, description="The largest eigenvalue of the gain K.")
    translation_stiffness: Gain = Field(default=0.2, description="The gain kappa.")
