"""The parameters of a known map."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from trn_nav.parameters import FilePath, Section, parameter


def _on_the_globe(place: tuple[float, ...]) -> tuple[float, ...]:
    if abs(place[0]) > 90.0 or abs(place[1]) > 360.0:
        raise ValueError("it must be a latitude and then a longitude, in degrees")
    return place


Place = Annotated[tuple[float, ...], Field(min_length=2, max_length=2), AfterValidator(_on_the_globe)]


class MapParameters(Section):
    path: FilePath | Annotated[tuple[FilePath, ...], Field(min_length=1)] | None = parameter(
        None,
        "An elevation model, a mesh or a cloud to localise against, or a list of elevation models. "
        "Without `world.origin`, the world frame is then the map's.",
    )
    band: int | None = parameter(
        None, "The band of heights in a file with several, from 1. Unset: by its name, or the first.", ge=1
    )
    units: Literal["auto", "m", "km", "cm", "mm", "ft", "in"] = parameter(
        "auto", "The unit of a mesh or a cloud, or of an elevation model's heights."
    )
    origin: Place | None = parameter(
        None, "The world's origin on a model in degrees, as `[latitude,longitude]`. Unset: its centre."
    )
    sigma: float | None = parameter(
        None,
        "How far the whole map may be misplaced on each axis, in m. Unset: from its resolution.",
        ge=0,
        le=1e4,
    )
    noise: float | None = parameter(
        None, "The sigma of one post or vertex, in m. Unset: from the map's roughness.", gt=0, le=1e3
    )
    rate: float = parameter(2.0, "The highest rate of fixes against the map, in Hz.", gt=0, le=100)

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path,) if isinstance(self.path, str) else self.path or ()
