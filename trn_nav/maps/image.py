"""What every format of elevation model is read into, and the plain arrays that labels describe."""

import mmap
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.transform import Affine

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array


class Band(NamedTuple):
    name: str = ""
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0


class StoredImage(NamedTuple):
    shape: tuple[int, int]
    transform: Affine  # from a pixel's corner, as column and row, to the coordinate system
    crs: Any
    bands: list[Band]
    picture: bool  # whether its bands are colours
    read: Callable[[int, range, range], Array]  # a band's stored values in rows and columns; holes are NaN


class RawArray(NamedTuple):
    """Values that lie in a file in tiles, of which there may be only one."""

    path: Path
    start: int  # bytes
    dtype: np.dtype[Any]
    tile: tuple[int, int]  # rows and columns
    strides: tuple[int, ...]  # bytes to the next band, row of tiles, tile, row and column
    voids: tuple[float, ...] = ()

    def read(self, band: int, rows: range, columns: range) -> Array:
        """The file is mapped only meanwhile, so none of it stays in the process's memory."""
        (above, row), (before, column) = (
            np.divmod(np.arange(span.start, span.stop), size)
            for span, size in zip((rows, columns), self.tile, strict=True)
        )
        by_band, by_rank, by_tile, by_row, by_column = self.strides
        down, across = above * by_rank + row * by_row, before * by_tile + column * by_column
        try:
            with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                at_each_byte = (len(data) - self.dtype.itemsize + 1,)
                places = self.start + band * by_band + down[:, None] + across
                stored = np.ndarray(at_each_byte, self.dtype, data, strides=(1,))[places]
        except (OSError, ValueError, IndexError, OverflowError):
            raise damaged(self.path) from None
        with np.errstate(all="ignore"):
            voids = np.array(self.voids, self.dtype if self.dtype.kind == "f" else float)
            return np.where(np.isin(stored, voids), np.nan, stored.astype(float))


def damaged(path: Path) -> InputError:
    return InputError(f"The map {path} is damaged or cut short. Copy it again.")


def beside(label: Path, name: str) -> Path:
    """The plain file of this name in the label's own folder. Archives are careless of a name's case."""
    folder = label.resolve().parent
    cure = "A label may open only its own image beside it: put the image there, and name it with no folder."
    if not name.isprintable() or set(name) & set("/\\:") or not name.strip("."):
        raise InputError(f"The map {label} names '{name[:200]}' as its image. {cure}")
    try:
        alike = (other for other in sorted(os.listdir(folder)) if other.lower() == name.lower())
        path = folder / (name if os.path.lexists(folder / name) else next(alike, name))
        if (target := path.resolve()).parent != folder:
            raise InputError(f"The map {label} needs {path.name}, which is a link out of its folder. {cure}")
        if target.is_file():
            target.open("rb").close()
            return target
    except (OSError, RuntimeError):
        pass
    raise InputError(f"The map {label} needs {name}, which is no readable file in its folder. Put it there.")
