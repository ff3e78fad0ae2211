"""pfb-imaging's `.xds` and `.dt` stores of Stokes visibilities, seen as Measurement Sets."""

import logging
import os
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array, IndexArray, PhaseCentre
from pfb_faceted.io.files.zarr_stores import open_group, reading
from pfb_faceted.io.ms.measurement_set import CHUNK_BYTES, MeasurementSet, SpectralWindow
from pfb_faceted.io.ms.row_groups import RowGroup
from pfb_faceted.io.ms.scans import Scans

log = logging.getLogger(__name__)

_REMEDY = "give --ms a whole .xds or .dt store with Stokes I"
_UNIX_EPOCH = 40587 * 86400.0
# The stores name no antennas. Rows count as one baseline if their lengths agree to this fraction.
_SAME_LENGTH = 1 / 3000


def open_ms(path: str) -> MeasurementSet:
    """Return a Measurement Set, or a pfb-imaging store with the same interface."""
    is_table = os.path.exists(Path(path, "table.dat"))
    patterns = () if is_table else ("*.zarr/VIS", "band*/part*/VIS")
    folders = [found.parent for each in patterns for found in sorted(Path(path).glob(each))]
    return PfbStore(path, folders) if folders else MeasurementSet(path)


class PfbStore(MeasurementSet):
    """Each zarr group is a spectral window of its own, and its visibilities are the column DATA."""

    dish_diameter = None
    dish_diameters = np.empty(0)
    scans = Scans()
    telescope = ""

    def __init__(self, path: str, folders: Sequence[Path]) -> None:
        self.name = path
        self.identity = Path(path).resolve()
        self.members = []
        self.columns = ["DATA", "WEIGHT_SPECTRUM"]
        with reading(path, _REMEDY):
            self._pieces = list(map(open_group, folders))
            self._facts = list(map(_facts_of, folders))
            _number_fields(self._facts)
            self._fields = {facts["fieldid"]: facts for facts in self._facts}
            self.groups = [
                RowGroup(facts["fieldid"], index, facts["scanid"], piece["UVW"].shape[0])
                for index, (facts, piece) in enumerate(zip(self._facts, self._pieces, strict=True))
            ]
            self._frequencies = [np.array(piece["FREQ"]) for piece in self._pieces]
            self._planes = [list(piece["corr"]).index("I") for piece in self._pieces]
        channels = np.unique(np.concatenate(self._frequencies))
        self._width = np.median(np.diff(channels)) if len(channels) > 1 else channels[0] / 100
        if folders[0].name.startswith("part"):
            log.info("%s holds imaging weights, which are taken as the natural ones.", path)

    def window(self, description: int) -> SpectralWindow:
        frequency = self._frequencies[description]
        index = self._facts[description]["ddid"]
        return SpectralWindow(index, frequency, np.full(len(frequency), self._width), None, ("I",))

    def field_name(self, field: int) -> str:
        return str(self._fields[field].get("field_name", self.field_number(field)))

    def phase_centre(self, field: int) -> PhaseCentre:
        return PhaseCentre(self._fields[field]["ra"] % (2 * np.pi), self._fields[field]["dec"])

    def pointing(self, field: int) -> PhaseCentre:
        return self.phase_centre(field)

    def field_number(self, field: int) -> int:
        return int(self._fields[field]["given_field"])

    def is_moving(self, field: int) -> bool:
        return False

    def rest_frequency(self, field: int, window: int) -> float | None:
        return None

    def undefined_rows(self, groups: Sequence[RowGroup], column: str) -> int:
        return 0

    def times(self, groups: Sequence[RowGroup]) -> Float64Array:
        raise InputError(f"{self.name} names no antennas or times; use gains with the MS itself.")

    def scan_spans(self, groups: Sequence[RowGroup]) -> Float64Array:
        return self.times(groups)

    @property
    def antenna_names(self) -> list[str]:
        raise InputError(f"{self.name} names no antennas; give gains with the MS itself.")

    def is_visibility_column(self, column: str) -> bool:
        return column == "DATA"

    def chunks(
        self,
        groups: Sequence[RowGroup],
        columns: Sequence[str],
        channels: IndexArray,
        share: tuple[float, float] = (0, 1),
    ) -> Iterator[dict[str, Any]]:
        (group,) = groups
        first, last = (round(group.rows * end) for end in share)
        step = max(CHUNK_BYTES // (25 * len(self._frequencies[group.description]) + 100), 1)
        for start in range(first, last, step):
            with reading(self.name, _REMEDY):
                chunk = self._chunk(group, slice(start, min(start + step, last)), columns, channels)
            yield chunk

    def _chunk(
        self, group: RowGroup, rows: slice, columns: Sequence[str], channels: IndexArray
    ) -> dict[str, Any]:
        piece = self._pieces[group.description]
        plane = self._planes[group.description]
        uvw = piece["UVW"][rows]
        time = self._facts[group.description]["time_out"]
        lengths = np.log1p(np.nan_to_num(np.linalg.norm(uvw, axis=1))) / _SAME_LENGTH
        constants = {"ANTENNA1": 0, "FLAG_ROW": False, "TIME": time}
        constants |= {"FIELD_ID": group.field, "SCAN_NUMBER": group.scan}
        chunk = {name: np.full(len(uvw), value) for name, value in constants.items()}
        chunk |= {"UVW": uvw, "ANTENNA2": np.ceil(lengths.clip(0, 2**16 - 1)).astype(int)}
        chunk["FLAG"] = piece["MASK"][rows][:, channels, None] == 0
        for name, own in (("DATA", "VIS"), ("WEIGHT_SPECTRUM", "WEIGHT")):
            if name in columns:
                chunk[name] = piece[own][plane, rows][:, channels, None]
        return chunk


def _number_fields(all_facts: Sequence[dict[str, Any]]) -> None:
    """Give each phase centre its own field, since those of several MSs may share a number."""
    unused = count(max(facts["fieldid"] for facts in all_facts) + 1)
    numbers: dict[tuple[int, float, float], int] = {}
    for facts in all_facts:
        key = facts["fieldid"], facts["ra"], facts["dec"]
        if key not in numbers:
            numbers[key] = next(unused) if key[0] in numbers.values() else key[0]
        facts["given_field"] = key[0]
        facts["fieldid"] = numbers[key]


def _facts_of(folder: Path) -> dict[str, Any]:
    """Return a group's attributes under the names that an .xds has for them."""
    facts = dict(open_group(folder).attrs)
    if not folder.name.startswith("part"):
        return facts
    band = open_group(folder.parent).attrs
    all_parts = [open_group(each).attrs for each in folder.parents[1].glob("band*/part*")]
    field = sorted({each["field_name"] for each in all_parts}).index(facts["field_name"])
    window = sorted({each["spw_name"] for each in all_parts}).index(facts["spw_name"])
    time = band["time_out"] + _UNIX_EPOCH
    return facts | {"fieldid": field, "ddid": window, "scanid": band["timeid"], "time_out": time}
