"""The rows of a Measurement Set by field, spectral window and scan, and their TaQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from casacore import tables


@dataclass(frozen=True)
class RowGroup:
    """The rows of one field, DATA_DESC_ID (`description`) and scan; `rows` counts them.

    Attributes:
        condition: TaQL that narrows them by time or baseline.
    """

    field: int
    description: int
    scan: int
    rows: int
    condition: str = ""


def where(groups: Sequence[RowGroup]) -> str:
    """Return TaQL for the rows of `groups`. Only numbers read from the MS go into it."""
    fields = sorted({group.field for group in groups})
    scans = sorted({group.scan for group in groups})
    condition = f" AND {groups[0].condition}" if groups[0].condition else ""
    return (
        f"DATA_DESC_ID == {groups[0].description:d}"
        f" AND FIELD_ID IN {fields} AND SCAN_NUMBER IN {scans}{condition}"
    )


def quoted(column: str) -> str:
    """Return a column's name for TaQL, in which a backslash makes a keyword a plain name."""
    return "".join(f"\\{character}" for character in column)


def selected(table: Any, query: str) -> dict[str, Any]:
    """Return the columns, by name, of a TaQL query in which `$1` is the table."""
    with tables.taql(query, tables=[table]) as result:
        return {e: result.getcol(e) if result.nrows() else np.zeros(0) for e in result.colnames()}


def row_groups(table: Any, condition: str = "") -> list[RowGroup]:
    """Return the groups of a main table, or of its rows that meet a condition in TaQL."""
    chosen = f" WHERE {condition}" if condition else ""
    query = (
        "SELECT FIELD_ID, DATA_DESC_ID, SCAN_NUMBER, GCOUNT() AS ROWCOUNT FROM $1"
        f"{chosen} GROUPBY FIELD_ID, DATA_DESC_ID, SCAN_NUMBER"
    )
    columns = [each.tolist() for each in selected(table, query).values()] if table.nrows() else []
    return [
        RowGroup(field, description, scan, rows, condition)
        for field, description, scan, rows in sorted(zip(*columns, strict=True))
    ]
