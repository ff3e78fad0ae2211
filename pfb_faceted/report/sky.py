"""Images on sky axes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.io.images.fits_reader import Plane

_MOST_PIXELS = 1024


def sky_figure(maps: Mapping[str, Plane], box: Box | None = None) -> Figure:
    """Draw maps side by side, under their titles.

    Args:
        box: the pixels to show; by default all.
    """
    figure = Figure(figsize=(4.1 * len(maps), 4.3))
    margins = {"left": 0.24 / len(maps), "right": 0.99, "top": 0.92, "bottom": 0.12}
    cells = figure.add_gridspec(1, len(maps), wspace=0.38, **margins)
    for column, (title, plane) in enumerate(maps.items()):
        image = plane.read()
        axes = figure.add_subplot(cells[0, column], projection=plane.wcs())
        axes.set_title(title)
        _draw(axes, image, plane.brightness_unit, *_scale(title, image))
        if box:
            axes.set(xlim=(box.left - 0.5, box.right - 0.5), ylim=(box.top - 0.5, box.bottom - 0.5))
    return figure


def _scale(title: str, image: Float32Array) -> tuple[Normalize, str]:
    """Return the colour scale and the colour map's name for a (y, x) map."""
    values = image[np.isfinite(image)]
    if title == "Abundance":
        peak = float(np.abs(values).max(initial=0)) or 1.0
        return AsinhNorm(peak / 50, values.min(initial=0), peak), "inferno"
    low, high = np.percentile(values if len(values) else [0, 1], [1, 99])
    return Normalize(low, high), "Spectral_r" if title == "Velocity" else "viridis"


def _draw(axes: Any, image: Float32Array, unit: str, norm: Normalize, colours: str) -> None:
    ny, nx = image.shape
    step = math.ceil(max(ny, nx) / _MOST_PIXELS)
    # Downsample by the maximum of each block, so that no point source drops out of a large image.
    for axis in (0, 1):
        image = np.fmax.reduceat(image, np.arange(0, image.shape[axis], step), axis)
    extent = -0.5, nx - 0.5, -0.5, ny - 0.5
    shown = axes.imshow(image, origin="lower", extent=extent, norm=norm, cmap=colours)
    for coordinate, name in zip(getattr(axes, "coords", ()), ("RA", "Dec"), strict=False):
        coordinate.set_axislabel(name, size=9, minpad=0.5)
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
    ticks = {"ticks": MaxNLocator(4), "format": "%g"}
    if isinstance(norm, AsinhNorm):
        ticks = {"ticks": norm.inverse(np.linspace(0, 1, 5)), "format": "%.2g"}
    bar = axes.figure.colorbar(shown, ax=axes, location="bottom", pad=0.16, fraction=0.04, **ticks)
    bar.ax.set_xlabel(unit, size=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    bar.minorticks_off()
