"""Images on sky axes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.io.images.fits_reader import Plane

TITLES = {
    "model": "Model",
    "image": "Restored",
    "image-pb": "Beam-corrected",
    "residual": "Residual",
    "dirty": "Dirty",
    "psf": "PSF",
    "abundance": "Abundance",
}
_MOST_PIXELS = 1024

# The images of one row of a figure, by their kind, such as "model".
Row = Mapping[str, Plane]


def sky_figure(rows: Mapping[str, Row], box: Box | None = None) -> Figure:
    """Draw a grid of images, with a row for each label and a column for each kind of image.

    The images of a column share a colour scale. A residual also gets a histogram.

    Args:
        box: the pixels to show; by default all.
    """
    kinds = list(next(iter(rows.values())))
    columns = len(kinds) + ("residual" in kinds)
    figure = Figure(figsize=(4.1 * columns, 4.3 * len(rows)))
    margins = {
        "left": 0.24 / columns,
        "right": 0.99,
        "top": 1 - 0.08 / len(rows),
        "bottom": 0.12 / len(rows),
    }
    cells = figure.add_gridspec(len(rows), columns, wspace=0.38, hspace=0.3, **margins)
    for column, kind in enumerate(kinds):
        images = [row[kind].read() for row in rows.values()]
        header = next(iter(rows.values()))[kind].header
        norm, colours = _scale(kind, images, is_signed=header.get("CRVAL4") in (2, 3, 4))
        title = TITLES.get(kind, kind)
        for line, (label, row) in enumerate(rows.items()):
            image = images[line]
            axes = figure.add_subplot(cells[line, column], projection=row[kind].wcs())
            axes.set_title(f"{title}, {label}" if label else title)
            _draw(axes, image, str(row[kind].header.get("BUNIT", "")), norm, colours)
            if box:
                axes.set(
                    xlim=(box.left - 0.5, box.right - 0.5), ylim=(box.top - 0.5, box.bottom - 0.5)
                )
            if kind == "residual":
                _histogram(figure.add_subplot(cells[line, -1]), image)
    return figure


def _scale(kind: str, images: list[Float32Array], *, is_signed: bool) -> tuple[Normalize, str]:
    """Return the colour scale and the colour map's name for (y, x) images of one kind."""
    # The leading zero gives images that are all NaN a maximum.
    values = np.concatenate([[0], *(image[np.isfinite(image)] for image in images)])
    peak = float(np.abs(values).max()) or 1.0
    if kind == "residual":
        return Normalize(-peak, peak), "RdBu_r"
    if kind in ("model", "image", "image-pb", "dirty") and is_signed:
        return AsinhNorm(peak / 50, -peak, peak), "RdBu_r"
    if kind not in TITLES:
        low, high = np.percentile(values[1:] if len(values) > 1 else [0, 1], [1, 99])
        return Normalize(low, high), "Spectral_r" if kind == "Velocity" else "viridis"
    lowest = 0 if kind == "model" else min(values.min(), 0)
    return AsinhNorm(peak / 50, lowest, peak), "inferno"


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
    ticks = norm.inverse(np.linspace(0, 1, 5)) if isinstance(norm, AsinhNorm) else MaxNLocator(4)
    bar = axes.figure.colorbar(
        shown,
        ax=axes,
        location="bottom",
        pad=0.16,
        fraction=0.04,
        ticks=ticks,
        format=FormatStrFormatter("%.2g" if isinstance(norm, AsinhNorm) else "%g"),
    )
    bar.ax.set_xlabel(unit, size=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    bar.minorticks_off()


def _histogram(axes: Any, image: Float32Array) -> None:
    values = image[np.isfinite(image)].astype(float)
    axes.set(title="Residual's histogram", xlabel="Standard deviations", ylabel="Pixels")
    if not values.size or not values.std():
        return
    counts, edges = np.histogram((values - values.mean()) / values.std(), 80)
    axes.stairs(counts, edges, fill=True)
    gaussian = len(values) * (edges[1] - edges[0]) * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(edges, np.maximum(gaussian, 1e-3), "k", linewidth=1, label="Gaussian")
    axes.set(yscale="log", ylim=(0.5, None))
    axes.legend(fontsize=8)
