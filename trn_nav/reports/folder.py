"""A result folder that changes only once the new result is whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from trn_nav.errors import InputError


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

    `names` are the only files of `path` that are ever touched. The last one vouches for the others: it is the
    first to leave and the last to come, so not even a power cut puts it beside another run's files.
    A name that this run does not write leaves with the rest of the earlier result.
    """

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self.path, self._names = path, names
        self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(0, "it is a file, not a folder")
        self._refuse_folders()
        path.mkdir(parents=True, exist_ok=True)
        self.draft = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=path))

    def publish(self) -> None:
        self._refuse_folders()
        written = [name for name in self._names if (self.draft / name).exists()]
        for name in written:
            with (self.draft / name).open("rb+") as file:
                os.fsync(file.fileno())  # A network or full disk may refuse the data only now.
        earlier = [name for name in reversed(self._names) if os.path.lexists(self.path / name)]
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

    def _refuse_folders(self) -> None:
        for name in self._names:
            if (self.path / name).is_dir():
                raise IsADirectoryError(0, f"{name} in it is a folder")
