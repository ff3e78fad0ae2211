"""The electric vectors of the linear polarisation, on the total intensity."""

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.report.lines import frame_around

# The most vectors along a side.
_MOST_VECTORS = 48


def vector_figure(image: Float32Array, degrees: Float32Array) -> Figure:
    """Draw the part of a (y, x) image that has angles, from north through east; NaN is none."""
    box = frame_around(degrees)
    figure = Figure(figsize=(7.4, 6.4), layout="constrained")
    axes = figure.subplots()
    peak = float(np.nanmax(np.abs(image), initial=0)) or 1.0
    shown = axes.imshow(image, origin="lower", cmap="Oranges", norm=AsinhNorm(peak / 50, 0, peak))
    ticks = peak * np.array([0, 0.03, 0.1, 0.3, 1])
    figure.colorbar(shown, shrink=0.7, ticks=ticks, format="%.2g", label="Jy/beam")
    step = max(max(box.shape) // _MOST_VECTORS, 1)
    rows, columns = np.nonzero(np.isfinite(degrees))
    is_drawn = (rows % step == 0) & (columns % step == 0)
    angles = np.radians(degrees[rows, columns][is_drawn])
    # East is to the left.
    half = 0.45 * step * np.array([-np.sin(angles), np.cos(angles)])
    middle = np.array([columns[is_drawn], rows[is_drawn]])
    ends = np.stack([middle - half, middle + half, np.nan * half], axis=-1).reshape(2, -1)
    axes.plot(*ends, color="black", linewidth=0.9)
    axes.set(xlim=(box.left - 0.5, box.right - 0.5), ylim=(box.top - 0.5, box.bottom - 0.5))
    axes.set(title="Electric vectors", xlabel="Column", ylabel="Row")
    return figure
