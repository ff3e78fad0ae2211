"""A picture of a reconstruction beside its truth."""

from pathlib import Path

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

from pfb_faceted.core.geometry import Float32Array


def draw_comparison(
    path: Path,
    truth: Float32Array,
    dirty: Float32Array,
    model: Float32Array,
    residual: Float32Array,
) -> None:
    """Write a PNG of four images side by side; the truth and the model share a colour scale.

    Args:
        truth, model: (y, x) float32 in Jy/pixel.
        dirty, residual: (y, x) float32 in Jy/beam.
    """
    peak = 1e3 * float(truth.max())
    residual_peak = 1e3 * float(np.abs(residual).max())
    sky = AsinhNorm(peak / 30, 0, peak)
    panels = [
        ("Truth", truth, "mJy/pixel", sky, "inferno"),
        ("Dirty image", dirty, "mJy/beam", Normalize(), "inferno"),
        ("Model", model, "mJy/pixel", sky, "inferno"),
        ("Residual", residual, "mJy/beam", Normalize(-residual_peak, residual_peak), "RdBu_r"),
    ]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for number, (title, image, unit, norm, colours) in enumerate(panels, 1):
        axes = figure.add_subplot(1, 4, number)
        shown = axes.imshow(1e3 * image, origin="lower", norm=norm, cmap=colours)
        axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(shown, ax=axes, location="bottom", label=unit, pad=0.02, format="%g")
    figure.savefig(path, dpi=100)
