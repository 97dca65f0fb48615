"""A small scenario file, for tests to vary."""

import yaml

HOP = {
    "format_version": 1,
    "origin": [26.0, 312.5, -1200.0],
    "trajectory": {
        "waypoints": [
            {"time": 0, "position": [-90, -20, 160], "velocity": [16, 4, -14]},
            {"time": 6, "position": [0, 0, 85], "velocity": [14, 3, -11]},
        ]
    },
    "sensors": {"imu": {"rate": 20}},
}


def written(folder, **changes):
    """A key that is changed to None is left empty."""
    path = folder / "mission.yaml"
    path.write_text(yaml.safe_dump(HOP | changes))
    return path
