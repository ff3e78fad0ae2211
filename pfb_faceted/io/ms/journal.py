"""Changing a column in place, so that a rerun changes no value twice.

The journal lies in the MS's folder. It is replaced before each chunk is written, and holds that
chunk's new values and the checksums of all the chunks so far.
"""

import zipfile
import zlib

import numpy as np

from pfb_faceted.core.errors import InputError, OptionError, OutputError, remedy_for
from pfb_faceted.core.geometry import Complex64Array
from pfb_faceted.io.files.staging import sync
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.unfinished import journal_path

FORMAT_VERSION = 1
_NOTHING = np.zeros(0, np.complex64)


class Journal:
    """Decides each chunk's new values, in the order in which they are written.

    Args:
        task: tells this model, selection and sign from any other. It may have gained an ending
            since the journal was written.

    Attributes:
        repeated: the chunks that an earlier run had changed already.
    """

    def __init__(self, ms: MeasurementSet, column: str, task: str) -> None:
        self._path = journal_path(ms, column)
        self._task = task
        self._checksums: list[int] = []
        self._pending = _NOTHING
        self._count = 0
        self.repeated = 0
        if not self._path.exists():
            return
        try:
            with np.load(self._path) as saved:
                if saved["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{self._path} is from a later release; upgrade pfb-faceted.")
                if task.startswith(str(saved["task"])):
                    self._checksums = saved["checksums"].tolist()
                    self._pending = saved["pending"]
                elif saved["pending"].size:
                    raise OptionError(
                        f"Another change to {column} of {ms.name} was interrupted; run that again"
                        f" first or, if the column has been rewritten since, remove {self._path}."
                    )
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self._path} cannot be read; rewrite {column}, and remove that file."
            ) from error

    def change(self, old: Complex64Array, new: Complex64Array) -> Complex64Array | None:
        """Return what to write for the next chunk, or None if `old` is its result already.

        Args:
            old: (row, channel, correlation) complex64 values that the column holds now.
            new: `old` with the change applied. Values that an interrupted run had written
                already are put back in place.
        """
        index = self._count
        self._count += 1
        if self._checksums[index : index + 1] == [_checksum(old)]:
            self.repeated += 1
            return None
        if index == len(self._checksums) - 1 and self._pending.shape == old.shape:
            # The write may have stopped anywhere, even between a real and an imaginary part.
            on_disk = old.view(np.float32)
            intended = self._pending.view(np.float32)
            np.copyto(new.view(np.float32), on_disk, where=on_disk == intended)
        self._checksums[index : index + 1] = [_checksum(new)]
        self._save(new, index)
        return new

    def finish(self) -> None:
        """Record that every chunk has been written."""
        self._save(_NOTHING, self._count)

    def _save(self, pending: Complex64Array, index: int) -> None:
        del self._checksums[index + 1 :]
        draft = self._path.with_suffix(".draft")
        try:
            with draft.open("wb") as file:
                np.savez(
                    file,
                    format_version=FORMAT_VERSION,
                    task=self._task,
                    checksums=self._checksums,
                    pending=pending,
                )
            sync(draft)
            draft.replace(self._path)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OutputError(
                f"Cannot write {self._path} ({error.strerror}); {remedy_for(error)}, and run again."
            ) from error
        self._pending = _NOTHING


def _checksum(values: Complex64Array) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)
