"""The charts of the HTML page that come from a run's summary. No user's text goes into one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import fft

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.operators.transforms.facets import tapered_facets

Summary = Mapping[str, Any]


def new_chart(**labels: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.2, 3.9), layout="constrained")
    axes = figure.subplots()
    axes.set(**labels)
    return figure, axes


def convergence(summary: Summary) -> Figure:
    is_bounded = summary["settings"].get("solver") == "pdfb"
    measure = "Misfit over its bound" if is_bounded else "χ² over the noise's"
    figure, axes = new_chart(xlabel="Iteration", ylabel=measure, yscale="log")
    for subcube in summary["subcubes"]:
        axes.plot(*np.reshape(subcube.get("history", []), (-1, 2)).T, ".-")
    axes.axhline(1, color="grey", linewidth=0.8)
    return figure


def tuning(summary: Summary) -> Figure:
    figure, axes = new_chart(xlabel="Iteration", ylabel="Weight", yscale="log")
    iterations, *weights, _ = np.transpose(summary["muffin"]["tuning"])
    for label, values in zip(("Spatial", "Spectral"), weights, strict=True):
        axes.plot(iterations, values, ".-", label=label)
    axes.legend()
    return figure


def gain_map(values: Float64Array, label: str, middle: float | None) -> Figure:
    """Draw (interval, antenna) values, on a scale about `middle` or else from zero."""
    figure, axes = new_chart(xlabel="Interval", ylabel="Antenna")
    reach = float(np.abs(values[np.isfinite(values)] - (middle or 0)).max(initial=0)) or 1e-3
    low, colours = (0, "viridis") if middle is None else (middle - reach, "RdBu_r")
    scale = {"vmin": low, "vmax": (middle or 0) + reach, "cmap": colours}
    shown = axes.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest", **scale)
    axes.set_facecolor("0.6")
    figure.colorbar(shown, label=label)
    return figure


def spectra(frequency: Sequence[float], curves: Mapping[str, Sequence[float]], unit: str) -> Figure:
    is_known = min(frequency) > 0
    figure, axes = new_chart(xlabel="Frequency, MHz" if is_known else "Band", ylabel=unit)
    places = np.divide(frequency, 1e6) if is_known else np.arange(len(frequency))
    for label, values in curves.items():
        axes.plot(places, values, ".-", label=label)
    axes.ticklabel_format(useOffset=False)
    axes.legend()
    return figure


def uv_coverage(psf: Float32Array, cell: float) -> Figure:
    """The PSF's transform is the gridded weights, so the sets need not be at hand."""
    window = np.outer(*(np.hanning(size + 1)[:-1] for size in psf.shape))
    weights = np.abs(fft.fftshift(fft.fft2(np.nan_to_num(psf) * window)))
    figure, axes = new_chart(xlabel="u, kλ", ylabel="v, kλ")
    edge, relative = 0.5e-3 / cell, np.maximum(weights / weights.max(), 1e-9)
    shown = axes.imshow(
        relative[:, ::-1],
        origin="lower",
        extent=(-edge, edge) * 2,
        norm=LogNorm(1e-3, 1),
        cmap="Blues",
    )
    figure.colorbar(shown, label="Relative weight")
    return figure


def facet_layout(summary: Summary) -> Figure:
    plan = summary["plan"]
    figure, axes = new_chart(xlabel="Column", ylabel="Row", aspect="equal")
    overlap = summary["settings"].get("overlap", 0)
    for facet in tapered_facets((plan["ny"], plan["nx"]), plan["facets"], overlap):
        box = facet.box
        axes.add_patch(Rectangle((box.left, box.top), *box.shape[::-1], alpha=0.3, edgecolor="k"))
    axes.set(xlim=(0, plan["nx"]), ylim=(0, plan["ny"]))
    return figure
