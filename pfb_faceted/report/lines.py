"""The channel maps and the spectrum of a line. No user's text goes into either."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.report.charts import Summary, new_chart

_COLUMNS = 6


def frame_around(flux: Float32Array) -> Box:
    """Return a square around the pixels of a (y, x) map that are not blank, or else all of it."""
    rows, columns = np.nonzero(np.isfinite(flux))
    if not len(rows):
        return Box.of(flux)
    row, column = (int(each.min() + each.max()) // 2 for each in (rows, columns))
    reach = int(0.7 * max(np.ptp(rows), np.ptp(columns))) + 4
    return Box(row, row + 1, column, column + 1).padded(reach) & Box.of(flux)


def channel_maps(maps: Sequence[Float32Array], velocities: Sequence[float], box: Box) -> Figure:
    """Draw a box of (y, x) maps on one colour scale, each with its velocity in km/s."""
    parts = np.nan_to_num([box.view(each, Box.of(each)) for each in maps])
    peak = float(np.abs(parts).max()) or 1.0
    rows = math.ceil(len(parts) / _COLUMNS)
    figure = Figure(figsize=(12.3, 2.15 * rows), layout="constrained")
    panels = figure.subplots(rows, _COLUMNS, squeeze=False).ravel()
    for axes in panels[len(parts) :]:
        axes.set_axis_off()
    for axes, part, velocity in zip(panels, parts, velocities, strict=False):
        shown = axes.imshow(part, origin="lower", vmin=-peak, vmax=peak, cmap="RdBu_r")
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"{velocity:.1f} km/s", size=9)
    figure.colorbar(shown, ax=panels, pad=0.01)
    return figure


def spectrum(summary: Summary) -> Figure:
    """Draw the flux within the mask of `moments` against the velocity."""
    convention = summary["settings"]["velocity_convention"].capitalize()
    figure, axes = new_chart(xlabel=f"{convention} velocity, km/s", ylabel="Flux in the mask")
    if summary["flux_unit"] == "Jy":
        axes.set_ylabel("Flux in the mask, Jy")
    velocities, fluxes = np.array([(e["velocity"], e["flux"]) for e in summary["bands"]], float).T
    axes.step(velocities, fluxes, where="mid")
    axes.axhline(0, color="grey", linewidth=0.8)
    return figure
