"""Opening a casacore table and its subtables for reading, wherever they lie."""

import logging
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.units import size_of

log = logging.getLogger(__name__)

# What casacore says of a table, and what mends that.
_REMEDIES = {
    r"not registered|[Ss]hared library": (
        "it needs a storage manager that casacore here lacks, so put that library on"
        " LD_LIBRARY_PATH, or rewrite the MS without it where it can be read"
    ),
    r"Permission denied|not readable": "get permission to read all its files",
    r"Too many open files": "raise the limit on open files (ulimit -n)",
    r"Table .* does not exist": "put back the table that it refers to",
    r"same description": "give its member tables the same columns",
}


def cause_of(error: BaseException) -> str:
    """Return a library's message on one short line."""
    return " ".join(str(error).split())[:200]


class TableFolder:
    """A Measurement Set's folder. Failures surface as `InputError`.

    Attributes:
        name: the path as the user gave it.
        identity: the folder's real path.
        location: a path to it that casacore can open without waiting.
        members: the tables that hold its rows: itself, or those of a reference table or multi-MS.
        is_locked: whether another process holds the write lock.
    """

    def __init__(self, path: str | Path) -> None:
        self.name = str(path)
        with self.reading():
            self.identity = Path(path).resolve()
            if not self.identity.exists():
                raise InputError(f"{self.name} does not exist; check the path given to --ms.")
            not_ms = f"{self.name} is not a Measurement Set; give --ms its own folder."
            if not (self.identity / "table.dat").is_file():
                raise InputError(not_ms)
            self.location = self._plain_path()
            with self.table() as table:
                self._subtables = _subtables_of(table)
                self.members = [Path(name).resolve() for name in table.partnames(True)]
                table.lock(write=False, nattempts=1)
                self.is_locked = not table.haslock(write=False)
            if "FIELD" not in self._subtables:
                raise InputError(not_ms)
            if self.is_locked:
                self.location = self._unlocked_view()

    def _plain_path(self) -> Path:
        """Return the path, or a link to it where casacore would read `::`, `$` or `~` as syntax."""
        if not any(mark in str(self.identity) for mark in ("::", "$", "~", "..")):
            return self.identity
        self._links = tempfile.TemporaryDirectory(prefix="pfb-faceted-")
        link = Path(self._links.name, "set.ms")
        link.symlink_to(self.identity)
        return link

    def _unlocked_view(self) -> Path:
        """Return links to the MS's files beside a lock file of our own: dask-ms would wait."""
        if self.members != [self.identity]:
            raise InputError(
                f"Another process has locked a table that {self.name} refers to; close it."
            )
        log.warning("Another process has locked %s; reading what it has written so far.", self.name)
        self._view = tempfile.TemporaryDirectory(prefix="pfb-faceted-")
        for path in self.identity.iterdir():
            if path.name == "table.lock":
                shutil.copyfile(path, Path(self._view.name, path.name))
            else:
                Path(self._view.name, path.name).symlink_to(path)
        return Path(self._view.name)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn the errors of casacore and dask-ms into one line."""
        try:
            yield
        except (RuntimeError, OSError, ValueError) as error:
            found = (text for sign, text in _REMEDIES.items() if re.search(sign, str(error)))
            remedy = next(found, "it is damaged or incomplete, so copy it again")
            raise InputError(
                f"{self.name} cannot be read ({cause_of(error)}); {remedy}."
            ) from error

    def has_subtable(self, name: str) -> bool:
        return (self.subtable_path(name) / "table.dat").is_file()

    def subtable_path(self, name: str) -> Path:
        """Return where the main table's keywords put a subtable, or else its usual place."""
        return self._subtables.get(name, self.location / name)

    @contextmanager
    def table(self, subtable: str = "") -> Iterator[Any]:
        """Yield the main table, or a subtable."""
        path = self.subtable_path(subtable) if subtable else self.location
        with self.reading(), tables.table(str(path), ack=False, lockoptions="usernoread") as table:
            yield table


def _subtables_of(table: Any) -> dict[str, Path]:
    keywords = ((name, table.getkeyword(name)) for name in table.keywordnames())
    return {
        name: Path(value.removeprefix("Table: "))
        for name, value in keywords
        if isinstance(value, str) and value.startswith("Table: ")
    }


def in_si(table: Any, column: str, values: Any) -> Any:
    """Return a column's values in Hz, radians or metres, from any known QuantumUnits."""
    unit = np.ravel(table.getcolkeywords(column).get("QuantumUnits") or "")[0]
    with suppress(ValueError):
        return values * size_of(unit)
    return values
