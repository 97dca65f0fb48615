"""The parameters of a rendezvous in orbit."""

from typing import Literal

from pydantic import Field

from trn_nav.config.fields import Section, Vector


class Rendezvous(Section):
    altitude: float | None = Field(
        default=None,
        gt=0,
        le=1e10,
        description="m, of the circular orbit of the target that `map.path` shows. The model's y points away "
        "from the planet, and its z along the orbit's normal. Unset: no orbit.",
    )
    planet: Literal["moon", "mars", "earth"] = Field(default="earth", description="What the target orbits.")
    spin: float = Field(
        default=0.0,
        ge=-1,
        le=1,
        description="rad/s, of the target about its z, on top of its one turn an orbit. Its y is then radial "
        "at the first IMU sample.",
    )
    centre: Vector = Field(
        default=(0.0, 0.0, 0.0), description="m, the target's centre of mass in the model. It is estimated."
    )
    centre_sigma: float = Field(default=1.0, ge=0, le=1e4, description="m, of that.")
