"""The note that `predict` keeps in a Measurement Set while it changes a column."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.errors import InputError, OutputError, check_format, remedy_for
from pfb_faceted.io.files.staging import sync
from pfb_faceted.io.ms.measurement_set import MeasurementSet

FORMAT_VERSION = 1


def journal_path(ms: MeasurementSet, column: str) -> Path:
    """Return the place of the journal of a change in place."""
    return ms.identity / f"pfb-faceted-{column}.npz"


class Change(NamedTuple):
    """A change to a column.

    Attributes:
        command: what a shell would run to make it.
        selection: tells its rows and channels from any others; empty if it has all.
        task: for a change in place, the journal's; otherwise empty.
    """

    command: str = ""
    selection: str = ""
    task: str = ""


class Unfinished:
    """The note on one column. Each table that holds the MS's rows has a copy."""

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        self._ms = ms
        self._column = column
        self._journal = journal_path(ms, column)
        self._paths = [folder / f"pfb-faceted-{column}.unfinished.json" for folder in ms.members]

    def read(self) -> Change | None:
        """Return the change that has begun and not ended, if any."""
        for path in filter(Path.exists, self._paths):
            # A note that cannot be read still says that a change had begun.
            with suppress(OSError, ValueError, TypeError, KeyError):
                note = json.loads(path.read_text())
                check_format(path, int(note["format_version"]), FORMAT_VERSION)
                return Change(*(str(note[name]) for name in Change._fields))
            return Change()
        # Earlier releases kept only the journal.
        with (
            suppress(OSError, ValueError, KeyError, zipfile.BadZipFile),
            np.load(self._journal) as saved,
        ):
            if saved["pending"].size:
                return Change(task=str(saved["task"]))
        return None

    def check(self, change: Change | None = None) -> None:
        """Refuse a column that is half changed, unless `change` finishes or replaces that."""
        if (begun := self.read()) is None:
            return
        if change and begun.task and change.task.startswith(begun.task):
            return
        if change and not change.task and change.selection in ("", begun.selection):
            return
        command = f"`{begun.command}`" if begun.command else "the same predict command"
        marks = " and ".join(str(path) for path in (*self._paths, self._journal) if path.exists())
        raise InputError(
            f"{self._column} of {self._ms.name} is half changed, by a predict that was"
            f" interrupted or still runs; finish it with {command} or, if the column has been"
            f" rewritten since, remove {marks}."
        )

    def write(self, change: Change) -> None:
        """Note that a change begins."""
        text = json.dumps({"format_version": FORMAT_VERSION} | change._asdict()) + "\n"
        for path in self._paths:
            draft = path.with_suffix(".draft")
            try:
                draft.write_text(text)
                sync(draft)
                draft.replace(path)
            except OSError as error:
                draft.unlink(missing_ok=True)
                raise OutputError(
                    f"Cannot write to {self._ms.name} ({error.strerror}); {remedy_for(error)}."
                ) from error

    def remove(self) -> None:
        for path in self._paths:
            path.unlink(missing_ok=True)
