"""Reading the selected rows of a spectral window, block by block."""

from collections.abc import Iterator, Sequence

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import IndexArray, PhaseCentre
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.ms.rephasing import rephased
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.weight_columns import WeightColumns


class EmptyColumnError(InputError):
    """A column is declared, but lacks cells."""


def read_rows(
    part: SelectedWindow,
    channels: IndexArray,
    centre: PhaseCentre | None = None,
    share: tuple[float, float] = (0, 1),
    *,
    columns: Sequence[str] = (),
    weights: WeightColumns | None = None,
    flags: bool = False,
) -> Iterator[Rows]:
    """Yield a part's rows in the table's order, about 32 MB at a time.

    Args:
        part: the rows.
        channels: (channel,) ascending indices into the spectral window; at least one.
        centre: the phase centre to turn their uvw to; None leaves each field's own.
        share: the fractions of the rows at which to start and to stop.
        columns: the columns of visibilities to read.
        weights: the columns of weights to read.
        flags: whether to read the flags.
    """
    ms = part.ms
    centres = {group.field: ms.phase_centre(group.field) for group in part.groups if centre}
    feeds = ["FEED1", "FEED2"] if {"FEED1", "FEED2"} <= set(ms.columns) else []
    required = ["UVW", "ANTENNA1", "ANTENNA2", "FIELD_ID", *feeds, *ms.scans.columns]
    required += ["FLAG_ROW", "FLAG"] * flags + list(dict.fromkeys(columns))
    names = [*required, *(weights.names if weights else ())]
    for chunk in ms.chunks(part.groups, names, channels, share):
        weight = weights.of(chunk) if weights else None
        for name in ["WEIGHT"] * bool(weights and weight is None) + required:
            if name not in chunk:
                remedy = "name another --data-column" if name in part.columns else "fill it"
                raise EmptyColumnError(
                    f"The column {name} of {ms.name} is empty in some or all rows; {remedy}."
                )
        if flags:
            chunk["FLAG"][chunk["FLAG_ROW"]] = True
        uvw, field = chunk["UVW"], chunk["FIELD_ID"]
        uvw, delay = rephased(uvw, field, centres, centre) if centre else (uvw, None)
        antennas = np.array([chunk["ANTENNA1"], chunk["ANTENNA2"]])
        yield Rows(
            time=chunk["TIME"],
            antennas=antennas,
            feeds=np.array([chunk[name] for name in feeds]) if feeds else 0 * antennas,
            field=field,
            scan=ms.scans.keys(chunk),
            uvw=uvw,
            delay=delay,
            channels=channels.copy(),
            frequency=part.window.frequency[channels],
            correlations=part.window.correlations,
            origin=part.origin,
            numbers=chunk.get("ROWID"),
            values={name: chunk[name] for name in columns},
            weights=weight,
            flags=chunk["FLAG"] if flags else None,
        )
