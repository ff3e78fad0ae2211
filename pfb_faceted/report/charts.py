"""The charts of the HTML page that come from a run's summary. No user's text goes into one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import fft, special

from pfb_faceted.core.geometry import Float32Array, Float64Array

Summary = Mapping[str, Any]


def new_chart(**labels: str) -> tuple[Figure, Any]:
    """Return a figure and its one pair of axes; `labels` go to `Axes.set`."""
    figure = Figure(figsize=(5.2, 3.9), layout="constrained")
    axes = figure.subplots()
    axes.set(**labels)
    return figure, axes


def tuning(summary: Summary) -> Figure:
    """Draw MUFFIN's two regularisation weights at each ADA-PT update."""
    figure, axes = new_chart(xlabel="Iteration", ylabel="Weight", yscale="log")
    iterations, spatial, spectral, _ = np.transpose(summary["muffin"]["tuning"])
    axes.plot(iterations, spatial, ".-", label="Spatial")
    axes.plot(iterations, spectral, ".-", label="Spectral")
    axes.legend()
    return figure


def gain_map(values: Float64Array, label: str, middle: float | None) -> Figure:
    """Draw one property of the gains, such as their amplitude.

    Args:
        values: (interval, antenna) real values; NaN where flagged.
        label: the colour bar's.
        middle: the centre of a diverging colour scale, or None for a scale from zero.
    """
    figure, axes = new_chart(xlabel="Interval", ylabel="Antenna, by its row")
    origin = middle or 0
    deviations = np.abs(values[np.isfinite(values)] - origin)
    span = float(deviations.max(initial=0)) or 1e-3
    if middle is None:
        scale = {"vmin": 0, "vmax": span, "cmap": "viridis"}
    else:
        scale = {"vmin": middle - span, "vmax": middle + span, "cmap": "RdBu_r"}
    shown = axes.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest", **scale)
    axes.set_facecolor("0.6")
    figure.colorbar(shown, label=label)
    return figure


def spectra(frequency: Sequence[float], curves: Mapping[str, Sequence[float]], unit: str) -> Figure:
    """Draw spectra against frequency, or against the band's index if that is unknown.

    Args:
        frequency: (band,) in Hz; not positive where unknown.
        curves: (band,) values, by their label.
        unit: the label of the values' axis.
    """
    is_known = min(frequency) > 0
    figure, axes = new_chart(xlabel="Frequency, MHz" if is_known else "Band", ylabel=unit)
    positions = np.divide(frequency, 1e6) if is_known else np.arange(len(frequency))
    for label, values in curves.items():
        axes.plot(positions, values, ".-", label=label)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", nbins=5)
    axes.legend()
    return figure


def uv_coverage(psf: Float32Array, cell: float) -> Figure:
    """Draw the gridded weights. They are the PSF's Fourier transform, so no MS is needed.

    Args:
        psf: (y, x) float32.
        cell: the pixel size in radians.
    """
    window = np.outer(*(np.hanning(size + 1)[:-1] for size in psf.shape))
    weights = np.abs(fft.fftshift(fft.fft2(np.nan_to_num(psf) * window)))
    nyquist = 0.5 / cell
    power = int(np.clip(np.log10(nyquist) // 3, 0, 3))
    unit = ("λ", "kλ", "Mλ", "Gλ")[power]
    figure, axes = new_chart(xlabel=f"u, {unit}", ylabel=f"v, {unit}")
    edge = nyquist / 1000**power
    relative = np.maximum(weights / weights.max(), 1e-9)
    shown = axes.imshow(
        relative[:, ::-1],
        origin="lower",
        extent=(-edge, edge) * 2,
        norm=LogNorm(1e-3, 1),
        cmap="Blues",
    )
    figure.colorbar(shown, label="Relative weight")
    return figure


def histograms(residuals: Mapping[str, Float32Array]) -> Figure:
    """Draw that of each imager's (y, x) residual in Jy/beam, and a Gaussian of the first's rms."""
    figure, axes = new_chart(xlabel="Jy/beam", ylabel="Pixels", yscale="log")
    finite = {name: image[np.isfinite(image)] for name, image in residuals.items()}
    limit = max(float(np.abs(values).max(initial=0)) for values in finite.values()) or 1.0
    edges = np.linspace(-limit, limit, 121)
    for name, values in finite.items():
        axes.stairs(np.histogram(values, edges)[0] + 1e-3, edges, label=name or "Residual")
    first = next(iter(finite.values()))
    if first.any():
        rms = float(np.sqrt(np.mean(np.square(first, dtype=float))))
        counts = len(first) * np.diff(special.ndtr(edges / rms))
        axes.stairs(counts + 1e-3, edges, color="k", linewidth=0.8, label="Gaussian")
    axes.set(ylim=(0.5, 3 * max(len(first), 1)))
    axes.ticklabel_format(axis="x", scilimits=(-2, 3))
    axes.legend()
    return figure
