"""The parameters of the pose graph."""

from pydantic import Field

from trn_nav.config.fields import Section, Vector


class PoseGraph(Section):
    loops: bool | None = Field(
        default=None, description="Whether loops are closed. Unset: yes, unless a map or landmarks are given."
    )
    points: int = Field(
        default=4_000_000,
        ge=10_000,
        le=500_000_000,
        description="The most points kept of keyframes' scans, at 12 bytes each. Past it they are thinned.",
    )
    fix_sigma: float = Field(default=5.0, gt=0, le=1e4, description="m, of a fix that states no covariance.")
    antenna: Vector = Field(default=(0.0, 0.0, 0.0), description="m, a `NavSatFix`'s antenna in the body.")
