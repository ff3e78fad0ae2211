"""Warnings of metadata that change the answer, where the right handling cannot be known."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from pfb_faceted.io.ms.field_directions import ephemeris_number, ephemeris_path
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.pfb_store import PfbStore
from pfb_faceted.io.ms.row_groups import where
from pfb_faceted.io.ms.selection import SelectedWindow, as_ranges

log = logging.getLogger(__name__)

# Intents during which the dishes look elsewhere, or at a load.
_NOT_THE_SKY = ("OFF_SOURCE", "CALIBRATE_POINTING", "CALIBRATE_FOCUS", "#HOT", "#AMBIENT")


def warn_of_metadata(parts: Sequence[SelectedWindow]) -> None:
    """Warn of whatever the selected data's metadata say that imaging ignores."""
    for ms in dict.fromkeys(part.ms for part in parts):
        if isinstance(ms, PfbStore):
            continue
        own = [part for part in parts if part.ms is ms]
        used = _values_in_use(ms, own)
        found = [*_of_telescope(ms, used), *_of_fields(ms, own), *_of_intents(ms, used)]
        for text in [*found, *_of_flagged_rows(ms, own, used), *_of_units(ms, own)]:
            log.warning("%s", text)


def _values_in_use(ms: MeasurementSet, parts: Sequence[SelectedWindow]) -> dict[str, np.ndarray]:
    """Return the distinct combinations of some columns among the rows that are not flagged."""
    names = [name for name in ("STATE_ID", "SCAN_NUMBER", "FEED1") if name in ms.columns]
    rows = " OR ".join(f"({where(part.groups)})" for part in parts)
    listed = ", ".join(names)
    query = f"SELECT {listed} FROM $1 WHERE NOT FLAG_ROW AND ({rows}) GROUPBY {listed}"
    return {name: each for name, each in ms.select(query).items() if len(each)}


def _of_telescope(ms: MeasurementSet, used: dict[str, np.ndarray]) -> Iterator[str]:
    # FixMS keeps the tables and the column that it replaces.
    if "ASKAP" in ms.telescope.upper():
        if "INSTRUMENT_DATA" not in ms.columns:
            yield (
                f"{ms.name} is ASKAP's, where I is XX + YY, so the fluxes come out halved; run"
                " FixMS on it, unless that has been done."
            )
        if ms.has_subtable("FIELD_OLD"):
            return
    if len(set(used.get("FEED1", ()))) > 1:
        yield f"{ms.name} holds several feeds, which are imaged as one; split it by FEED1."
    if not ms.has_subtable("FEED"):
        return
    with ms.table("FEED") as table:
        rows = [row for row in range(table.nrows()) if table.iscelldefined("BEAM_OFFSET", row)]
        rows = [row for row in rows if table.getcell("FEED_ID", row) in used.get("FEED1", ())]
        offset = max((np.abs(table.getcell("BEAM_OFFSET", row)).max() for row in rows), default=0)
    if offset > 0:
        yield (
            f"The FEED table of {ms.name} offsets the beam by {np.degrees(offset):.2g} deg, which"
            " is ignored; check the positions, and run FixMS on ASKAP's data."
        )


def _of_fields(ms: MeasurementSet, parts: Sequence[SelectedWindow]) -> Iterator[str]:
    for field in sorted({group.field for part in parts for group in part.groups}):
        with ms.table("FIELD") as table:
            is_lost = ephemeris_number(table, field) >= 0 and not ephemeris_path(table, field)
        if is_lost:
            yield (
                f"Field {field} of {ms.name} names an ephemeris that is missing, so the image's"
                " coordinates may be only offsets; copy the EPHEM table into its FIELD folder."
            )
        elif ms.is_moving(field):
            log.info(
                "Field %d of %s moves; its coordinates are those at its start.", field, ms.name
            )


def _of_intents(ms: MeasurementSet, used: dict[str, np.ndarray]) -> Iterator[str]:
    if "STATE_ID" not in used or not ms.has_subtable("STATE"):
        return
    with ms.table("STATE") as table:
        modes = table.getcol("OBS_MODE") if table.nrows() else []
    states = [state for state, mode in enumerate(modes) if any(k in mode for k in _NOT_THE_SKY)]
    scans = used["SCAN_NUMBER"][np.isin(used["STATE_ID"], states)]
    if len(scans):
        yield (
            f"The intents of scan {as_ranges(scans.tolist())} of {ms.name} say that the dishes"
            " looked off the source; flag those data, or leave them out with --scans."
        )


def _of_flagged_rows(
    ms: MeasurementSet, parts: Sequence[SelectedWindow], used: dict[str, np.ndarray]
) -> Iterator[str]:
    groups = [group for part in parts for group in part.groups]
    rows = {
        "FIELD": lambda: {group.field for group in groups},
        "SPECTRAL_WINDOW": lambda: {part.window.index for part in parts},
        "ANTENNA": lambda: set(ms.antennas_in_use),
    }
    for name, in_use in rows.items() if used else ():
        with ms.table(name) as table:
            has_flags = table.nrows() and "FLAG_ROW" in table.colnames()
            flagged = set(np.flatnonzero(table.getcol("FLAG_ROW")).tolist()) if has_flags else set()
        if flagged and (flagged := flagged & in_use()):
            yield (
                f"Row {as_ranges(flagged)} of the {name} table of {ms.name} is flagged, but its"
                " data are used where they are not; flag them if they are bad."
            )


def _of_units(ms: MeasurementSet, parts: Sequence[SelectedWindow]) -> Iterator[str]:
    column = parts[0].columns[0]
    with ms.table() as table:
        keywords = table.getcolkeywords(column)
    unit = str(np.ravel(keywords.get("QuantumUnits") or keywords.get("UNIT") or "Jy")[0])
    if unit.lower() not in ("jy", ""):
        yield f"{column} of {ms.name} is in {unit}, and so are the images that are labelled Jy."
