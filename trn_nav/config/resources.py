"""Where the shipped config/ folder is."""

from pathlib import Path

from trn_nav.errors import InputError


def config_dir() -> Path:
    """The folder of presets and DDS profiles: in a wheel, a checkout or a colcon install."""
    package = Path(__file__).resolve().parents[1]
    places = [package / "share" / "config"]
    if (package.parent / "package.xml").is_file():
        places.append(package.parent / "config")
    places += [prefix / "share" / "trn_nav" / "config" for prefix in package.parents]
    for place in places:
        if place.is_dir():
            return place
    raise InputError(f"The config folder that belongs to {package} is missing. Install trn_nav again.")


def presets() -> dict[str, Path]:
    """The shipped parameter files, by name."""
    return {path.stem: path for path in sorted(config_dir().glob("*.yaml"))}
