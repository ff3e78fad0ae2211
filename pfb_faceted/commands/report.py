"""`report`: a run, or a comparison, on one HTML page."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import ARCSEC
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_reader import Plane, planes_of
from pfb_faceted.io.images.plane_search import find_mean, find_planes
from pfb_faceted.io.instrument.dde_store import read_store
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY, read_summary
from pfb_faceted.report import charts, lines
from pfb_faceted.report.page import Page, picture
from pfb_faceted.report.sky import sky_figure
from pfb_faceted.report.text import band_rows, comparison_rows, plan_line, setting_rows
from pfb_faceted.report.vectors import vector_figure
from pfb_faceted.settings import ReportSettings
from pfb_faceted.solvers.constants import SIGNIFICANCE

log = logging.getLogger(__name__)

# The page shows at most this many bands, evenly spaced.
_MOST_VIEWS = 32


def write_report(settings: ReportSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX.html from a run's files alone."""
    outputs = Outputs(settings.output_filename or settings.run, [".html"])
    outputs.check(overwrite=settings.overwrite)
    try:
        page = _page(settings.run, progress)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The summary of {settings.run} is damaged; make the run again."
        ) from error
    with outputs.writing():
        outputs.staged(".html").write_text(page.html(), "utf-8", "replace")
    log.info("Wrote %s.", *outputs.files)
    return Result(outputs.files, {"views": list(page.views), "charts": list(page.charts)})


def _page(prefix: str, progress: Progress) -> Page:
    page = Page(Path(prefix).name)
    # The prefix of each imager's run, ours first. A single run has no name.
    runs = {"": prefix}
    if Path(prefix + COMPARISON).exists():
        comparison = read_summary(prefix, COMPARISON)
        runs = {
            imager: str(Path(prefix).parent / each["prefix"])
            for imager, each in comparison["imagers"].items()
        }
        page.leading_tables["Comparison"] = comparison_rows(comparison)
    ours = next(iter(runs.values()))
    summary = read_summary(ours)
    if summary["command"] in ("spi", "unmix"):
        return _maps_page(page, ours, summary)
    if summary["command"] == "moments":
        page.title = f"{page.title}: moments"
        page.slider = "Map"
        page.tables = {"Settings": setting_rows(summary)}
        _add_moments(page, ours, summary)
        return page
    if summary["command"] == "polarisation":
        page.title = f"{page.title}: polarisation"
        page.slider = "Map"
        page.tables = {"Settings": setting_rows(summary)}
        _add_polarisation(page, ours, summary)
        return page
    pol = summary["settings"].get("pol", "I")
    kinds = _image_kinds(summary, is_comparison=len(runs) != 1)
    planes = {
        imager: {kind: find_planes(run, kind, _of(kind, pol[0])) for kind in kinds}
        for imager, run in runs.items()
    }
    first_cube = planes[next(iter(runs))][kinds[0]]
    page.title = f"{first_cube[0].header.get('OBJECT') or page.title}: {summary['command']}"
    page.notes = list(_notes(summary))
    if len(first_cube) > 1:
        means = {
            imager: {kind: find_mean(run, kind, _of(kind, pol[0])) for kind in kinds}
            for imager, run in runs.items()
        }
        page.views["MFS"] = picture(sky_figure(means))
    if len(runs) == 1 and (moments := _later_summary(ours, "moments")):
        _add_moments(page, f"{ours}-moments", moments)
    _add_parameters(page, runs, pol, kinds)
    shown_bands = np.unique(np.linspace(0, len(first_cube) - 1, _MOST_VIEWS).round().astype(int))
    for band in shown_bands:
        progress(band / len(first_cube), "drawing")
        rows = {
            imager: {kind: cubes[kind][band] for kind in kinds} for imager, cubes in planes.items()
        }
        page.views[f"{band}: {_frequency_label(first_cube[band])}"] = picture(sky_figure(rows))
    if "model" in kinds:
        page.charts["Convergence"] = picture(charts.convergence(summary))
        page.charts |= _spectra(planes, find_mean(ours, "image", pol[0]))
        if "muffin" not in summary:
            page.charts["Facets"] = picture(charts.facet_layout(summary))
        elif summary["muffin"]["tuning"]:
            page.charts["Tuning"] = picture(charts.tuning(summary))
    if "gains" in summary:
        page.charts.update(_gain_charts(ours + ".dde"))
    psf = find_mean(ours, "psf").read()
    cell = summary["plan"]["cell_size"] * ARCSEC
    page.charts["uv coverage"] = picture(charts.uv_coverage(psf, cell))
    page.tables = {"Bands": band_rows(summary), "Settings": setting_rows(summary)}
    return page


def _image_kinds(summary: Mapping[str, Any], *, is_comparison: bool) -> tuple[str, ...]:
    """Return the kinds of image that each view shows side by side."""
    shows_beam = summary["settings"].get("beam") and not is_comparison
    if summary["command"] == "dirty":
        return ("dirty", "psf", "beam") if shows_beam else ("dirty", "psf")
    if shows_beam:
        return ("model", "image", "image-pb", "residual")
    return ("model", "image", "residual")


def _maps_page(page: Page, prefix: str, summary: Mapping[str, Any]) -> Page:
    """Fill the page with the maps of `spi` or `unmix`."""
    page.title = f"{page.title}: {summary['command']}"
    page.slider = "Map"
    page.tables = {"Settings": setting_rows(summary)}
    if summary["command"] == "spi":
        page.notes = [f"The maps hold at {summary['reference_frequency'] / 1e6:.3f} MHz."]
        names = ["index", "curvature"] if summary["has_curvature"] else ["index"]
        for name in names:
            kinds = "intensity", name, f"{name}-error"
            row = {
                kind.replace("-", " ").capitalize(): find_planes(prefix, kind)[0] for kind in kinds
            }
            page.views[name.capitalize()] = picture(sky_figure({"": row}))
        return page
    components = summary["components"]
    (residual,) = find_planes(prefix, "residual")
    for number, plane in enumerate(find_planes(prefix, "abundance")):
        row = {"abundance": plane, "Rms left": residual}
        page.views[f"{number}: {components[number]['name']}"] = picture(sky_figure({"": row}))
    curves = {str(number): each["spectrum"] for number, each in enumerate(components)}
    frequency = [band["frequency"] for band in summary["bands"]]
    page.charts["Spectra"] = picture(charts.spectra(frequency, curves, "Relative brightness"))
    return page


def _of(kind: str, stokes: str) -> str:
    """Return the parameter under which a kind of image is found."""
    return "I" if kind in ("psf", "beam") else stokes


def _later_summary(prefix: str, command: str) -> dict[str, Any] | None:
    """Return that of a command which has made maps with a run's prefix, unless it is older."""
    own, later = Path(prefix + SUMMARY), Path(f"{prefix}-{command}{SUMMARY}")
    if not later.exists() or later.stat().st_mtime < own.stat().st_mtime:
        return None
    return read_summary(f"{prefix}-{command}")


def _add_parameters(page: Page, runs: Mapping[str, str], pol: str, kinds: tuple[str, ...]) -> None:
    """Add the middle band of each further parameter, whose mean may cancel, and the vectors."""
    middle = {}
    for stokes in pol:
        cubes = {
            imager: {kind: find_planes(run, kind, _of(kind, stokes)) for kind in kinds}
            for imager, run in runs.items()
        }
        rows = {name: {k: e[len(e) // 2] for k, e in own.items()} for name, own in cubes.items()}
        middle[stokes] = next(iter(rows.values()))["image" if "image" in kinds else "dirty"]
        if stokes != pol[0]:
            page.views[f"{stokes}: {_frequency_label(middle[stokes])}"] = picture(sky_figure(rows))
    if "QU" not in pol:
        return
    ours = next(iter(runs.values()))
    if summary := _later_summary(ours, "polarisation"):
        _add_polarisation(page, f"{ours}-polarisation", summary)
        return
    linear = middle["Q"].read() + 1j * middle["U"].read()
    # The median of a Rayleigh distribution is 1.18 deviations.
    is_seen = np.abs(linear) > SIGNIFICANCE * np.nanmedian(np.abs(linear)) / 1.18
    angles = np.where(is_seen, np.angle(linear, True) / 2, np.nan)
    image = middle["I"].read() if "I" in middle else np.abs(linear)
    page.views[f"Vectors: {_frequency_label(middle['Q'])}"] = picture(vector_figure(image, angles))


def _add_polarisation(page: Page, prefix: str, summary: Mapping[str, Any]) -> None:
    """Add the maps of `polarisation`, and its vectors on the mean of I."""
    kinds = {"Polarised intensity": "intensity", "Fraction": "fraction", "Rotation measure": "rm"}
    row = {title: planes_of(f"{prefix}-{kind}.fits")[0] for title, kind in kinds.items()}
    image = row["Polarised intensity"].read()
    page.views["Polarisation"] = picture(sky_figure({"": row}, lines.frame_around(image)))
    if summary["has_fraction"]:
        cube = planes_of(f"{prefix}-I.fits")
        image = np.asarray(sum(np.nan_to_num(plane.read()) / len(cube) for plane in cube))
    angles = planes_of(f"{prefix}-angle.fits")[0].read()
    label = f"Vectors: {summary['reference_frequency'] / 1e6:.3f} MHz"
    page.views[label] = picture(vector_figure(image, angles))


def _add_moments(page: Page, prefix: str, summary: Mapping[str, Any]) -> None:
    """Add the maps of `moments`, its channel maps and the line's spectrum."""
    flux = f"{summary['flux']:.4g} {summary['flux_unit']} km/s"
    page.notes.append(
        f"The line has {flux} in the mask." if summary["voxels"] else "No line is found."
    )
    kinds = {"Integrated flux": "flux", "Velocity": "velocity", "Width": "width"}
    row = {title: find_planes(prefix, kind)[0] for title, kind in kinds.items()}
    box = lines.frame_around(row["Integrated flux"].read())
    page.views["Moments"] = picture(sky_figure({"": row}, box))
    maps = [plane.read() for plane in find_planes(prefix, "channels")]
    page.views["Channel maps"] = picture(lines.channel_maps(maps, summary["channel_maps"], box))
    page.charts["Spectrum of the line"] = picture(lines.spectrum(summary))


def _gain_charts(path: str) -> Iterator[tuple[str, str]]:
    """Yield titles and charts of the gains, averaged over the bands, where most of the flux is."""
    store = read_store(path)
    for ms, gains in zip(store.measurement_sets, store.gains, strict=True):
        counts = np.isfinite(gains).sum(axis=0)
        mean = np.nansum(gains, axis=0) / np.where(counts, counts, 1)
        mean[counts == 0] = np.nan
        central = mean @ store.reference
        views = {
            "Amplitude": (np.abs(central), 1.0),
            "Phase, degrees": (np.angle(central, True), 0.0),
        }
        for label, (values, middle) in views.items():
            yield f"{label}: {ms.name}", picture(charts.gain_map(values, label, middle))
        if store.degree:
            linear_terms = mean[..., 1:3]
            slopes = np.linalg.norm(linear_terms, axis=-1)
            label = "Change to the image's edge"
            yield f"{label}: {ms.name}", picture(charts.gain_map(slopes, label, None))


def _notes(summary: Mapping[str, Any]) -> Iterator[str]:
    timings = summary["timings"]
    yield (
        f"{plan_line(summary['plan'], summary['peak_memory'], 1)} It took {timings['wall']:.1f} s,"
        f" and {timings['cpu']:.1f} s of CPU time."
    )
    if summary.get("diverged"):
        yield "The solve diverged, and the model is its best iterate."
    elif "converged" in summary:
        yield "The solve converged." if summary["converged"] else "The solve did not converge."


def _frequency_label(plane: Plane) -> str:
    return f"{plane.frequency / 1e6:.3f} MHz" if plane.frequency else "no frequency"


def _spectra(planes: Mapping[str, Mapping[str, list[Plane]]], mean: Plane) -> dict[str, str]:
    """Return charts of each imager's total flux, and of its spectrum at the peak of `mean`."""
    peak = np.unravel_index(np.nan_to_num(mean.read()).argmax(), mean.shape)
    frequency = [plane.frequency or 0 for plane in next(iter(planes.values()))["model"]]
    fluxes = {
        imager or "Model": [float(plane.read().sum()) for plane in cubes["model"]]
        for imager, cubes in planes.items()
    }
    peaks = {
        imager or "Restored": [float(plane.read()[peak]) for plane in cubes["image"]]
        for imager, cubes in planes.items()
    }
    return {
        "Spectrum of the whole field": picture(charts.spectra(frequency, fluxes, "Jy")),
        "Spectrum of the brightest pixel": picture(charts.spectra(frequency, peaks, "Jy/beam")),
    }
