"""Writing outputs so that each appears whole or not at all."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.errors import OutputError

# The file that marks a folder as a store of ours.
MANIFEST = "pfb-faceted.json"
_MARKS = ("table.dat", ".zgroup", MANIFEST)


class Outputs:
    """The files PREFIX + suffix of one run.

    They are written to a hidden folder beside their destination and renamed together at the end,
    so a failed run leaves an earlier run's files as they were.
    """

    def __init__(self, prefix: str, suffixes: Sequence[str]) -> None:
        if os.path.basename(prefix) in ("", ".", ".."):
            raise OutputError(
                f"--output-filename {prefix} is a folder; add the start of a file name,"
                f" as in {os.path.join(prefix, 'obs')}."
            )
        self.prefix = Path(prefix)
        self.suffixes = list(suffixes)
        self.stage = self.prefix.with_name(f".{self.prefix.name}.partial")

    def final(self, suffix: str) -> Path:
        """Return where an output lies once the run has succeeded."""
        return self.prefix.with_name(self.prefix.name + suffix)

    def staged(self, suffix: str) -> Path:
        """Return where to write an output, in the hidden folder."""
        return self.stage / self.final(suffix).name

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(map(self.final, self.suffixes))

    def check(self, *, overwrite: bool) -> None:
        """Refuse to replace anything unasked, or a folder that is neither an MS nor a store."""
        with self._reporting():
            for path in filter(Path.exists, self.files):
                if path.is_dir() and not any((path / n).exists() for n in _MARKS):
                    raise OutputError(f"{path} is a folder; move it or change --output-filename.")
                if not overwrite:
                    raise OutputError(
                        f"{path} exists; pass --overwrite or change --output-filename."
                    )

    @contextmanager
    def writing(self, comm: Communicator | None = None) -> Iterator[None]:
        """Create the hidden folder; move its files into place if every rank's block succeeds."""
        comm = comm or SerialCommunicator()
        with self._reporting():
            created = [folder for folder in self.prefix.parents if not folder.exists()]

        def clear() -> None:
            shutil.rmtree(self.stage, ignore_errors=True)
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()

        comm.barrier()
        with comm.guard(clear), self._reporting():
            if comm.is_root:
                shutil.rmtree(self.stage, ignore_errors=True)
                self.stage.mkdir(parents=True)
            comm.barrier()
            yield
            comm.barrier()
            if comm.is_root:
                self._publish()
                clear()

    def _publish(self) -> None:
        for suffix in self.suffixes:
            sync(self.staged(suffix))
        for suffix in self.suffixes:
            if self.staged(suffix).is_dir() and self.final(suffix).exists():
                self.final(suffix).rename(self.stage / f"replaced{suffix}")
            self.staged(suffix).replace(self.final(suffix))

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(
                f"Cannot write {self.prefix}* ({error.strerror or error}); free some space or"
                " give --output-filename a folder that you can write to."
            ) from error


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
