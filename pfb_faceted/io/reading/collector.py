"""Gathering columns from the blocks that are read."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import DTypeLike, NDArray

from pfb_faceted.core.column_storage import ColumnStorage


class Collector:
    """Fills columns of some `kinds`, by name. Of their `capacity`, untouched pages are free."""

    def __init__(
        self, capacity: int, storage: ColumnStorage, kinds: Mapping[str, DTypeLike]
    ) -> None:
        self.storage = storage
        self.size = 0
        self._arrays = {name: storage.new(capacity, kind) for name, kind in kinds.items()}

    def add(self, **columns: NDArray[Any]) -> None:
        """Append values of one length to every column. Those under other names are not kept."""
        for name, array in self._arrays.items():
            array[self.size : self.size + len(columns[name])] = columns[name]
        self.size += len(columns[name])
        self.storage.release()

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return all that has been added."""
        return {name: array[: self.size] for name, array in self._arrays.items()}
