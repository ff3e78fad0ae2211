"""`report`: a run, or a comparison, on one HTML page."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import ARCSEC
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.catalogue_writer import SOURCE_TABLE
from pfb_faceted.io.images.fits_reader import Plane, planes_of
from pfb_faceted.io.images.plane_search import find_mean, find_planes, has_planes
from pfb_faceted.io.images.run_files import file_beside
from pfb_faceted.io.instrument.dde_store import read_store
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY, read_summary
from pfb_faceted.report import charts, lines
from pfb_faceted.report.components import marked_components
from pfb_faceted.report.page import Page, picture
from pfb_faceted.report.result import result_rows
from pfb_faceted.report.sky import sky_figure
from pfb_faceted.report.solves import convergence, solve_rows, solves_of
from pfb_faceted.report.suspects import suspect_rows
from pfb_faceted.report.text import band_rows, comparison_rows, plan_line, setting_rows
from pfb_faceted.report.vectors import vector_figure
from pfb_faceted.report.viewer import Layer, viewer_data
from pfb_faceted.settings import ReportSettings
from pfb_faceted.solvers.constants import SIGNIFICANCE

log = logging.getLogger(__name__)

# The page shows at most this many bands, evenly spaced.
_MOST_BANDS = 32
# The polarisations whose images are not shown on a scale that diverges from zero.
_POSITIVE = "I", "XX", "YY", "RR", "LL"
_TITLES = {
    "image": "Restored",
    "model": "Model",
    "residual": "Residual",
    "image-pb": "Beam-corrected",
    "dirty": "Dirty",
    "psf": "PSF",
    "beam": "Primary beam",
}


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
    views = [*page.viewer.get("bands", ()), *page.views]
    return Result(outputs.files, {"views": views, "charts": list(page.charts)})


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
    if summary.get("blank"):
        raise InputError(f"{ours} is an interval without data; give --run another.")
    page.warnings = summary.get("warnings", [])
    add_maps = {
        "spi": _add_spi,
        "unmix": _add_unmix,
        "moments": _add_moments,
        "polarisation": _add_polarisation,
    }.get(summary["command"])
    if not add_maps:
        return _imaging_page(page, runs, summary, progress)
    page.title = f"{page.title}: {summary['command']}"
    page.tables = {"Settings": setting_rows(summary)}
    add_maps(page, ours, summary)
    return page


def _imaging_page(
    page: Page, runs: Mapping[str, str], summary: Mapping[str, Any], progress: Progress
) -> Page:
    """Fill the page with a run's images, and with those of any imager that it is compared with."""
    ours = next(iter(runs.values()))
    pol = _products(summary)
    bands, layers = _layers(runs, summary)
    page.title = f"{layers[0].planes[0].header.get('OBJECT') or page.title}: {summary['command']}"
    table = "components" in summary and file_beside(ours, SOURCE_TABLE)
    marked = marked_components(Path(table)) if table else summary.get("marked", {})
    page.viewer = viewer_data(layers, bands, marked, progress)
    page.result = result_rows(summary)
    if pol != ["I"] or summary["settings"].get("correlation"):
        page.list_title += f", in {summary['settings'].get('correlation') or 'Stokes I'}"
    if len(weighed := suspect_rows(summary)) > 1:
        page.leading_tables = {"Data that stand out": weighed} | page.leading_tables
    page.notes = [_plan_note(summary)]
    if len(runs) == 1 and (moments := _later_summary(ours, "moments")):
        _add_moments(page, f"{ours}-moments", moments)
    if {"Q", "U"} <= set(pol):
        _add_vectors(page, ours, pol)
    if summary["command"] != "dirty":
        page.charts |= _solve_charts(runs, summary, pol[0])
    if "gains" in summary:
        page.charts.update(_gain_charts(ours + ".dde"))
    if has_planes(ours, "psf", "I"):
        cell = summary["plan"]["cell_size"] * ARCSEC
        psf = find_mean(ours, "psf").read()
        page.charts["uv coverage"] = picture(charts.uv_coverage(psf, cell))
    if len(solves := solve_rows(summary)) > 1:
        page.tables["Solves"] = solves
    page.tables |= {"Bands": band_rows(summary), "Settings": setting_rows(summary)}
    return page


def _layers(runs: Mapping[str, str], summary: Mapping[str, Any]) -> tuple[list[str], list[Layer]]:
    """Return the names of the band slider's positions, and the kinds of image to switch between."""
    ours, *others = runs.values()
    pol = _products(summary)
    nband = summary["plan"]["nband"]
    shown = np.unique(np.linspace(0, nband - 1, _MOST_BANDS).round().astype(int)).tolist()

    def planes(prefix: str, kind: str, stokes: str) -> list[Plane]:
        cube = find_planes(prefix, kind, _of(kind, stokes))
        if len(cube) != nband:
            raise InputError(f"{prefix} lacks some of its {kind} images; make the run again.")
        means = [find_mean(prefix, kind, _of(kind, stokes))] if nband > 1 else []
        return means + [cube[band] for band in shown]

    kinds = ["image", "model", "residual"]
    if summary["command"] == "dirty":
        # pfb-wsclean writes these only on request, and always the dirty image as the image.
        kinds = [kind for kind in ("dirty", "psf") if has_planes(ours, kind, _of(kind, pol[0]))]
        kinds = kinds if "dirty" in kinds else ["image", *kinds]
    if summary["settings"].get("beam"):
        kinds += ["image-pb"] * ("model" in kinds) + ["beam"]
    layers = []
    for stokes in pol:
        for kind in kinds if stokes == pol[0] else kinds[:1]:
            name = _TITLES[kind] + f" {stokes}" * (pol != ["I"] and _of(kind, "") != "I")
            is_signed = kind == "residual" or _of(kind, stokes) not in _POSITIVE
            layers.append(Layer(name, planes(ours, kind, stokes), is_signed))
    for imager, prefix in zip(list(runs)[1:], others, strict=True):
        for kind, own in zip(kinds[:3], layers[:3], strict=True):
            name = f"{imager}'s {_TITLES[kind].lower()}"
            layers.append(Layer(name, planes(prefix, kind, pol[0]), own.is_signed, own.name))
    labels = [f"{summary['bands'][band]['frequency'] / 1e6:.3f} MHz" for band in shown]
    if nband == 1:
        return labels, layers
    return ["MFS", *(f"{band}: {e}" for band, e in zip(shown, labels, strict=True))], layers


def _solve_charts(
    runs: Mapping[str, str], summary: Mapping[str, Any], stokes: str
) -> dict[str, str]:
    """Return those that have something to show."""
    ours = next(iter(runs.values()))
    residuals = {name: find_mean(run, "residual", stokes).read() for name, run in runs.items()}
    figures = {"The residual's pixels": charts.histograms(residuals)}
    if any(len(each.history) > 1 for each in solves_of(summary)):
        figures["Convergence"] = convergence(summary)
    if summary.get("muffin", {}).get("tuning"):
        figures["Tuning"] = charts.tuning(summary)
    pictures = {name: picture(figure) for name, figure in figures.items()}
    if summary["plan"]["nband"] == 1:
        return pictures
    cubes = {
        name: {kind: find_planes(run, kind, stokes) for kind in ("model", "image")}
        for name, run in runs.items()
    }
    return pictures | _spectra(cubes, find_mean(ours, "image", stokes))


def _add_spi(page: Page, prefix: str, summary: Mapping[str, Any]) -> None:
    page.notes = [f"The maps hold at {summary['reference_frequency'] / 1e6:.3f} MHz."]
    for name in ["index", "curvature"] if summary["has_curvature"] else ["index"]:
        kinds = "intensity", name, f"{name}-error"
        row = {kind.replace("-", " ").capitalize(): find_planes(prefix, kind)[0] for kind in kinds}
        page.views[name.capitalize()] = picture(sky_figure(row))


def _add_unmix(page: Page, prefix: str, summary: Mapping[str, Any]) -> None:
    components = summary["components"]
    (residual,) = find_planes(prefix, "residual")
    for number, plane in enumerate(find_planes(prefix, "abundance")):
        row = {"Abundance": plane, "Rms left": residual}
        page.views[f"{number}: {components[number]['name']}"] = picture(sky_figure(row))
    curves = {str(number): each["spectrum"] for number, each in enumerate(components)}
    frequency = [band["frequency"] for band in summary["bands"]]
    page.charts["Spectra"] = picture(charts.spectra(frequency, curves, "Relative brightness"))


def _products(summary: Mapping[str, Any]) -> list[str]:
    """Return a run's Stokes parameters, or its correlations, as its files name them."""
    return list(summary.get("products") or summary["settings"].get("pol", "I"))


def _of(kind: str, stokes: str) -> str:
    """Return the parameter under which a kind of image is found."""
    return "I" if kind in ("psf", "beam") else stokes


def _later_summary(prefix: str, command: str) -> dict[str, Any] | None:
    """Return that of a command which has made maps with a run's prefix, unless it is older."""
    own, later = Path(prefix + SUMMARY), Path(f"{prefix}-{command}{SUMMARY}")
    if not later.exists() or later.stat().st_mtime < own.stat().st_mtime:
        return None
    return read_summary(f"{prefix}-{command}")


def _add_vectors(page: Page, prefix: str, pol: list[str]) -> None:
    """Add the maps of `polarisation`, or else the vectors of the middle band: a mean may cancel."""
    if summary := _later_summary(prefix, "polarisation"):
        _add_polarisation(page, f"{prefix}-polarisation", summary)
        return
    kind = "image" if has_planes(prefix, "image", "Q") else "dirty"
    cubes = {stokes: find_planes(prefix, kind, stokes) for stokes in pol}
    middle = {stokes: cube[len(cube) // 2] for stokes, cube in cubes.items()}
    linear = middle["Q"].read() + 1j * middle["U"].read()
    # The median of a Rayleigh distribution is 1.18 deviations.
    is_seen = np.abs(linear) > SIGNIFICANCE * np.nanmedian(np.abs(linear)) / 1.18
    angles = np.where(is_seen, np.angle(linear, True) / 2, np.nan)
    image = middle["I"].read() if "I" in middle else np.abs(linear)
    label = f"{hertz / 1e6:.3f} MHz" if (hertz := middle["Q"].frequency) else "no frequency"
    page.views[f"Vectors: {label}"] = picture(vector_figure(image, angles))


def _add_polarisation(page: Page, prefix: str, summary: Mapping[str, Any]) -> None:
    """Add the maps of `polarisation`, and its vectors on the mean of I."""
    kinds = {"Polarised intensity": "intensity", "Fraction": "fraction", "Rotation measure": "rm"}
    row = {title: planes_of(f"{prefix}-{kind}.fits")[0] for title, kind in kinds.items()}
    image = row["Polarised intensity"].read()
    page.views["Polarisation"] = picture(sky_figure(row, lines.frame_around(image)))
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
    page.views["Moments"] = picture(sky_figure(row, box))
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


def _plan_note(summary: Mapping[str, Any]) -> str:
    timings = summary["timings"]
    return (
        f"{plan_line(summary['plan'], summary['peak_memory'], 1)} It took {timings['wall']:.1f} s,"
        f" and {timings['cpu']:.1f} s of CPU time."
    )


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
