"""A result folder that changes only once the new result is whole, and only where the earlier one was.

A file that trn_nav wrote is told from a user's file of the same name by its signature: by what it holds.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from trn_nav.bags.reader import Bag
from trn_nav.errors import InputError

Signature = Callable[[Path], bool]
_ENOUGH = 4096  # bytes


@contextmanager
def writing(out: Path) -> Iterator[None]:
    """Gives the one message for a full disk, or for a place that cannot hold results."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write the results to {out}: {error.strerror or error}. "
            "Nothing there was changed. Put that right, or choose another folder."
        ) from None


class ResultFolder:
    """Files are written to `draft`, a hidden folder inside `path`, and renamed into place together.

    `files` are the only names in `path` that are ever touched, and only if an earlier result holds them and
    they are none of the run's `inputs`. The last one vouches for the others: it is the first to leave and the
    last to come, so not even a power cut puts it beside another run's files.
    A name that this run does not write leaves with the rest of the earlier result. `unwritten` are those of
    which that is known at the start, so that a user's file of such a name is no obstacle.
    """

    def __init__(
        self,
        path: Path,
        files: Mapping[str, Signature],
        inputs: Iterable[str | Path] = (),
        unwritten: Collection[str] = (),
    ) -> None:
        self.path, self._files, self._inputs = path, files, list(inputs)
        self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(0, "it is a file, not a folder")
        self._earlier([name for name in files if name not in unwritten])
        path.mkdir(parents=True, exist_ok=True)
        self.draft = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=path))

    def publish(self) -> None:
        written = [name for name in self._files if (self.draft / name).exists()]
        for name in written:
            with (self.draft / name).open("rb+") as file:
                os.fsync(file.fileno())  # A network or full disk may refuse the data only now.
        try:
            earlier = self._earlier(written)
        except InputError as error:  # The obstacle came during the run, which may not be repeatable.
            aside = self.draft.rename(self.draft.with_name(self.draft.name.replace(".unfinished", "result")))
            raise InputError(f"{error} The new result is in {aside}.") from None
        moves = [(self.path / name, self.draft / f"earlier-{name}") for name in earlier]
        moves += [(self.draft / name, self.path / name) for name in written]
        try:
            for source, target in moves:
                source.replace(target)
        except BaseException:
            # Should undoing fail too, the draft holds the earlier result and must outlive us.
            draft, self.draft = self.draft, self.draft / "nothing"
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.replace(source)
            self.draft = draft
            raise

    def clean_up(self) -> None:
        """Remove the draft, and any folder that was made for it and is still empty."""
        shutil.rmtree(self.draft, ignore_errors=True)
        with suppress(OSError):
            for folder in self._made:
                folder.rmdir()

    def _earlier(self, needed: Collection[str]) -> list[str]:
        """The names that are to leave, the last first. Raises InputError if a needed one must stay."""
        names = [name for name in list(self._files)[::-1] if os.path.lexists(self.path / name)]
        own = [name for name in names if self._is_own(name)]
        if list(self._files)[-1] not in own:
            own = []
        leaving = []
        for name in names:
            file = self.path / name
            if any(_same(file, given) for given in self._inputs):
                cause = "is an input of this run. Choose another place, or use a copy as the input"
            elif file.is_dir():
                cause = "is a folder. Choose another place"
            elif name not in own:
                cause = "is not part of an earlier result. Choose another place, or move it away"
            else:
                leaving.append(name)
                continue
            if name in needed:
                raise InputError(f"Cannot write the results: they would replace {file}, which {cause}.")
        return leaving

    def _is_own(self, name: str) -> bool:
        file = self.path / name
        return file.is_file() and not file.is_symlink() and self._files[name](file)


def _same(one: Path, other: str | Path) -> bool:
    """Also through symbolic and hard links."""
    try:
        return one.samefile(other)
    except OSError:
        return False


def _begins(pattern: bytes) -> Signature:
    def matches(path: Path) -> bool:
        with path.open("rb") as file:
            return re.match(pattern, file.read(_ENOUGH), re.S) is not None

    return matches


def is_own_graph(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _ENOUGH, 0))
        return re.search(rb"# trn_nav pose graph, format_version \d+\n\Z", file.read()) is not None


def _is_own_bag(path: Path) -> bool:
    """A recording of the running nodes has the same topics, but another library wrote it."""
    if not _begins(rb"\x89MCAP.{0,32}rosbags")(path):
        return False
    try:
        with Bag(path) as bag:
            names = {topic.name for topic in bag.topics} - {"/tf"}
    except InputError:
        return False
    return "/trn_nav/state" in names and all(name.startswith("/trn_nav/") for name in names)


_TUM = _begins(rb"-?\d+\.\d{9}( -?\d+\.\d{6}){3}( -?\d\.\d{9}){4}\n")
_CSV = _begins(rb"t,px,py,pz,qx,qy,qz,qw,[\w,]+\n-?\d+\.\d{9},")
_PLY = _begins(rb"ply\nformat binary_little_endian 1.0\nelement vertex \d+\n(property \w+ [xyz]\n){3}end_h")
_SIGNATURES: dict[str, Signature] = {
    "summary.json": _begins(rb'\{\s*"format_version": \d+,\s*"trn_nav_version"'),
    "report.html": _begins(rb"<!doctype html>.*<title>trn_nav: "),
    "states.csv": _CSV,
    "states_smoothed.csv": _CSV,
    "trajectory_smoothed.tum": _TUM,
    "trajectory.tum": _TUM,
    "trajectory_optimized.tum": _TUM,
    "map.ply": _PLY,
    "map_optimized.ply": _PLY,
    "graph.g2o": is_own_graph,
    "output.mcap": _is_own_bag,
}


def signatures(*names: str) -> dict[str, Signature]:
    """Those of these files of a result, in this order."""
    return {name: _SIGNATURES[name] for name in names}
