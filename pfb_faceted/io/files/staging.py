"""Writing outputs so that each appears whole or not at all."""

import errno
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.errors import OutputError, remedy_for
from pfb_faceted.io.files.prefix_lock import lock, refuse_if_locked

# The file that marks a folder as a store of ours.
MANIFEST = "pfb-faceted.json"
_MARKS = ("table.dat", ".zgroup", MANIFEST)


class Outputs:
    """The files PREFIX + suffix of one run.

    They are written to a hidden folder beside their destination and renamed together at the end,
    so a failed run leaves an earlier run's files as they were. One run at a time may do so.

    Attributes:
        superseded: lists the endings of an earlier run's files, which go if they may be replaced.
    """

    def __init__(self, prefix: str, suffixes: Sequence[str]) -> None:
        if os.path.basename(prefix) in ("", ".", ".."):
            raise OutputError(
                f"--output-filename {prefix} is a folder; add the start of a file name,"
                f" as in {os.path.join(prefix, 'obs')}."
            )
        self.prefix = Path(prefix)
        self.suffixes = list(suffixes)
        # Absolute, because astropy and casacore would expand a leading ~.
        self.stage = self.prefix.absolute().with_name(f".{self.prefix.name}.partial")
        self.superseded: Callable[[], list[str]] = list
        self._lock_path = self.stage / ".lock"
        self._lock: BinaryIO | None = None
        self._is_owned = False
        self._may_replace = True

    def final(self, suffix: str) -> Path:
        """Return where an output lies once the run has succeeded."""
        return self.prefix.with_name(self.prefix.name + suffix)

    def staged(self, suffix: str) -> Path:
        """Return where to write an output, in the hidden folder."""
        return self.stage / self.final(suffix).name

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(map(self.final, self.suffixes))

    def refuse_rival(self) -> None:
        """Refuse a prefix that another run is writing."""
        refuse_if_locked(self._lock_path, self.prefix)

    def check(self, *, overwrite: bool) -> None:
        """Refuse to replace anything unasked, or a folder that is neither an MS nor a store."""
        self.refuse_rival()
        self._may_replace = overwrite
        self._check_files()

    def _check_files(self) -> None:
        with self._reporting():
            for path in filter(Path.exists, self.files):
                if path.is_dir() and not _is_store(path):
                    raise OutputError(f"{path} is a folder; move it or change --output-filename.")
                if not self._may_replace:
                    raise OutputError(
                        f"{path} exists; pass --overwrite or change --output-filename."
                    )

    @contextmanager
    def owning(self, comm: Communicator) -> Iterator[None]:
        """Keep other runs from the prefix, as for work that follows `writing`. Collective."""
        if self._is_owned:
            yield
            return
        with self._reporting():
            created = [folder for folder in self.prefix.parents if not folder.exists()]

        def clear() -> None:
            self._is_owned = False
            if self._lock:
                with suppress(OSError), self._lock:
                    self._lock = None
                    self._empty_stage()
                    self._lock_path.unlink()
                with suppress(OSError):
                    self.stage.rmdir()
            for folder in created:
                with suppress(OSError):
                    folder.rmdir()

        comm.barrier()
        with comm.guard(clear):
            if comm.is_root:
                with self._reporting():
                    self._lock = lock(self._lock_path, self.prefix)
                    self._empty_stage()
            comm.barrier()
            self._is_owned = True
            yield
            comm.barrier()
            self._is_owned = False
            if comm.is_root:
                clear()

    @contextmanager
    def writing(self, comm: Communicator | None = None) -> Iterator[None]:
        """Own the prefix; move the hidden folder's files into place if every rank succeeds."""
        comm = comm or SerialCommunicator()
        with self.owning(comm), self._reporting():
            if comm.is_root:
                # Another run may have finished since the first check.
                self._check_files()
            comm.barrier()
            yield
            comm.barrier()
            if comm.is_root:
                self._publish()

    def remove_superseded(self) -> None:
        """Remove an earlier run's files, for which this one has none."""
        self.refuse_rival()
        with self.writing():
            pass

    def _empty_stage(self) -> None:
        for path in self.stage.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)
            elif path != self._lock_path:
                path.unlink(missing_ok=True)

    def _publish(self) -> None:
        for suffix in self.suffixes:
            sync(self.staged(suffix))
        # These go first, so that after a kill the earlier summary still names any that are left.
        for suffix in set(self.superseded() if self._may_replace else ()) - set(self.suffixes):
            if self.final(suffix).is_file() or _is_store(self.final(suffix)):
                self.final(suffix).rename(self.stage / f"replaced{suffix}")
        for suffix in self.suffixes:
            if self.staged(suffix).is_dir() and self.final(suffix).exists():
                self.final(suffix).rename(self.stage / f"replaced{suffix}")
            self.staged(suffix).replace(self.final(suffix))

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = remedy_for(_with_number(error), "--output-filename")
            raise OutputError(
                f"Cannot write {self.prefix}* ({error.strerror or error}); {remedy}."
            ) from error


def _is_store(path: Path) -> bool:
    return any((path / mark).exists() for mark in _MARKS)


def _with_number(error: OSError) -> OSError:
    """NumPy and astropy report a full disk as a short write, without the system's number."""
    is_short = re.search("requested and|space", str(error))
    return OSError(errno.ENOSPC, "") if error.errno is None and is_short else error


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
