"""`polarisation`: maps of the linear polarisation, and cubes for RM-Tools."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import LIGHT_SPEED, Bands, Float32Array, Float64Array
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import add_beam
from pfb_faceted.io.images.fits_writer import CubeFile, write_plane
from pfb_faceted.io.images.plane_search import has_planes
from pfb_faceted.operators.restoration.faraday import ComplexArray, fit_faraday, trials_for
from pfb_faceted.operators.restoration.power_law import common_index, fit_power_laws
from pfb_faceted.operators.restoration.restoring_beam import common_beam
from pfb_faceted.pipeline.common_cube import CommonCube
from pfb_faceted.pipeline.image_writer import describe_beam
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary
from pfb_faceted.settings import PolarisationSettings
from pfb_faceted.settings.command_line import command_text

log = logging.getLogger(__name__)

# The intensity has the cube's unit.
_UNITS = {"fraction": "", "angle": "deg", "intrinsic-angle": "deg", "rm": "rad m-2"}
MAPS = tuple(name + end for name in ("intensity", *_UNITS) for end in ("", "-error"))
# The frequencies at which a band's mean is taken.
_NODES = np.linspace(-0.5, 0.5, 17)[1::2]
# What noise adds to the squared intensity, in variances: at a known rotation measure (Wardle and
# Kronberg 1974), and at a fitted one (George, Stil and Keller 2012).
_BIAS = 1.0
_BIAS_OF_SEARCH = 2.3
# A pixel has its own spectral index if that is known to within this.
_KNOWN_INDEX = 0.3


def polarisation(settings: PolarisationSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX-polarisation-NAME.fits for each of MAPS, cubes, two lists and a summary."""
    run_summary = RunSummary(settings, SerialCommunicator())
    cubes = _open(settings.cube, command_text("polarisation", settings))
    names = [*(f"{name}.fits" for name in (*MAPS, *cubes)), "frequencies.txt", "noise.txt"]
    suffixes = [f"-polarisation-{name}" for name in names] + ["-polarisation" + SUMMARY]
    outputs = Outputs(settings.output_filename, suffixes)
    outputs.check(overwrite=settings.overwrite)
    first = cubes["Q"]
    with outputs.writing():
        noises = {}
        chi2 = np.zeros(first.coordinates.grid.shape, np.float32)
        for done, (stokes, cube) in enumerate(cubes.items()):
            progress(done / 4, f"writing {stokes}")
            noises[stokes] = _write_cube(outputs, stokes, cube, chi2)
        is_used = np.all([noise > 0 for noise in noises.values()], axis=0)
        if not is_used.any():
            raise InputError(f"{settings.cube} has no band with both Q and U; check its images.")
        _write_lists(outputs, first.bands, (noises["Q"] + noises["U"]) / 2, is_used)
        progress(0.75, "fitting")
        # A detection adds its squared significance to the χ² of the noise, which may be low.
        least = settings.threshold**2 + special.chdtri(max(2 * is_used.sum() - 3, 1), 0.99)
        chosen = chi2 > least
        maps, facts = _fit(cubes, noises, is_used, chosen, settings.threshold)
        span = float(np.ptp(first.bands.centre) + first.bands.width[0])
        for name in MAPS:
            plane = np.full(chosen.shape, np.nan, np.float32)
            plane[chosen] = maps[name]
            unit = _UNITS.get(name.removesuffix("-error"), first.unit)
            header = first.coordinates.header(unit, facts["reference_frequency"], span)
            add_beam(header, first.beam)
            write_plane(outputs.staged(f"-polarisation-{name}.fits"), plane, header)
        if not facts["pixels"]:
            log.warning("No pixel is polarised above --threshold, so the maps are blank.")
        log.info("Fitted %d pixels, into %s-polarisation-*.", facts["pixels"], outputs.prefix)
        facts["beam"] = describe_beam(first.beam) if first.beam else None
        return run_summary.close("polarisation", facts, outputs, nthreads=1)


def _open(name: str, history: str) -> dict[str, CommonCube]:
    """Return Q, U and any I, with one beam."""
    cubes = {stokes: CommonCube([name], stokes=stokes, history=history) for stokes in "QU"}
    if has_planes(name, "image", "I"):
        cubes["I"] = CommonCube([name], history=history)
    first = cubes["Q"]
    for stokes, cube in cubes.items():
        is_alike = cube.coordinates.grid == first.coordinates.grid
        is_alike &= len(cube.bands) == len(first.bands)
        if not (is_alike and np.allclose(cube.bands.centre, first.bands.centre, 1e-6, 0)):
            raise InputError(f"{name} has another grid or other bands in {stokes}; image all anew.")
    if beams := [cube.beam for cube in cubes.values() if cube.beam]:
        for cube in cubes.values():
            cube.widen_to(common_beam(beams))
    return cubes


def _write_cube(
    outputs: Outputs, stokes: str, cube: CommonCube, chi2: Float32Array
) -> Float64Array:
    """Stage a parameter's cube, add Q or U to a (y, x) χ², and return the (band,) noise."""
    coordinates = replace(cube.coordinates, product=stokes)
    path = outputs.staged(f"-polarisation-{stokes}.fits")
    file = CubeFile(path, coordinates, cube.bands, cube.unit)
    file.create()
    noise = np.zeros(len(cube.bands))
    for band in range(len(noise)):
        image = cube.read(band)
        noise[band] = cube.noise(band, image)
        file.write(band, image / cube.primary(band) if noise[band] else np.nan * image)
        file.write_ends()
        if noise[band] and stokes != "I":
            chi2 += np.nan_to_num(image / np.float32(noise[band])) ** 2
    file.finish(overall=cube.beam)
    return noise


def _write_lists(outputs: Outputs, bands: Bands, noise: Float64Array, is_used: np.ndarray) -> None:
    """A blank band keeps its line, with the usual noise."""
    np.savetxt(outputs.staged("-polarisation-frequencies.txt"), bands.centre, "%.3f")
    noise = np.where(is_used, noise, np.median(noise[is_used]))
    np.savetxt(outputs.staged("-polarisation-noise.txt"), noise, "%.6g")


def _spectra(
    cube: CommonCube, noise: Float64Array, is_used: np.ndarray, chosen: np.ndarray
) -> tuple[Float64Array, Float64Array]:
    """Return some pixels' (pixel, band) true brightness and its inverse variance."""
    bands = np.flatnonzero(is_used).tolist()
    primary = np.transpose([cube.primary(band)[chosen] for band in bands]).astype(float)
    values = np.transpose([cube.read(band)[chosen] for band in bands]) / np.maximum(primary, 1e-30)
    weights = np.where(np.isfinite(values), (primary / noise[is_used]) ** 2, 0)
    return np.nan_to_num(values), weights


def _fit(
    cubes: dict[str, CommonCube],
    noises: dict[str, Float64Array],
    is_used: np.ndarray,
    chosen: np.ndarray,
    threshold: float,
) -> tuple[dict[str, Float64Array], dict[str, Any]]:
    """Return the chosen pixels' values in MAPS, and the summary's entries."""
    centre = cubes["Q"].bands.centre[is_used]
    width = cubes["Q"].bands.width[is_used]
    squares = (LIGHT_SPEED / (centre[:, None] + np.outer(width, _NODES))) ** 2
    reference = float(np.average(squares.mean(axis=1), weights=noises["Q"][is_used] ** -2))
    frequency = LIGHT_SPEED / reference**0.5
    logs = np.log(centre / frequency)
    spectra = {each: _spectra(cubes[each], noises[each], is_used, chosen) for each in cubes}
    values, weights = (np.hstack([spectra["Q"][at], spectra["U"][at]]) for at in (0, 1))
    total, total_error, indices = _total_intensity(spectra.get("I"), logs, len(values))
    # Beyond this the rotation within a band takes half of its intensity.
    reach = np.sqrt(3) / np.median(np.ptp(squares, axis=1) + 1e-12)
    trials = trials_for(squares.mean(axis=1), reach)

    def templates(measures: Float64Array, _: slice | None) -> ComplexArray:
        means = np.exp(2j * np.multiply.outer(measures, squares - reference)).mean(axis=-1)
        return np.concatenate([means, -1j * means], axis=-1)

    scales = np.tile(np.exp(np.outer(indices, logs)), 2)
    fit = fit_faraday(values, weights, scales, trials, templates)
    is_seen = fit.gain > threshold**2
    size = np.where(is_seen, np.abs(fit.amplitude), np.nan)
    error = size / np.sqrt(np.maximum(fit.gain, 1e-300))
    bias = _BIAS_OF_SEARCH if len(trials) > 1 else _BIAS
    intensity = np.sqrt(np.maximum(size**2 - bias * error**2, 0))
    # Where one rotation measure does not fit, its error grows with the misfit.
    freedom = np.maximum(np.count_nonzero(weights, axis=1) - 3, 1)
    excess = np.sqrt(np.maximum(np.sum(weights * (values - fit.model) ** 2, axis=1) / freedom, 1))
    measure_error = np.where(is_seen, excess * fit.error, np.nan)
    measure = np.where(np.isfinite(measure_error), fit.rotation_measure, np.nan)
    angle = np.where(is_seen, np.angle(fit.amplitude) / 2, np.nan)
    angle_error = error / size / 2
    intrinsic = (angle - measure * reference + np.pi / 2) % np.pi - np.pi / 2
    maps = {
        "intensity": intensity,
        "intensity-error": error,
        "fraction": intensity / total,
        "fraction-error": np.hypot(error, intensity / total * total_error) / total,
        "angle": np.degrees(angle),
        "angle-error": np.degrees(angle_error),
        "intrinsic-angle": np.degrees(intrinsic),
        "intrinsic-angle-error": np.degrees(np.hypot(angle_error, reference * measure_error)),
        "rm": measure,
        "rm-error": measure_error,
    }
    facts = {
        "reference_frequency": frequency,
        "pixels": int(is_seen.sum()),
        "greatest_rm": float(trials[-1]),
        "has_fraction": "I" in cubes,
    }
    return maps, facts


def _total_intensity(
    spectra: tuple[Float64Array, Float64Array] | None, logs: Float64Array, count: int
) -> tuple[Float64Array, Float64Array, Float64Array]:
    """Return the (pixel,) Stokes I where ln ν is zero, its error, and the spectral index.

    I is NaN where it is not positive by three times its error, or is not given.
    """
    if spectra is None or not count:
        return np.full(count, np.nan), np.full(count, np.nan), np.zeros(count)
    values, weights = spectra
    indices = np.full(count, common_index(logs, values.sum(axis=0)))
    if len(logs) > 1:
        parameters, errors = fit_power_laws(values, weights, logs, 2)
        indices = np.where(errors[:, 1] < _KNOWN_INDEX, parameters[:, 1], indices)
    shapes = np.exp(np.outer(indices, logs))
    precision = np.sum(weights * shapes**2, axis=1) + 1e-300
    total = np.sum(weights * shapes * values, axis=1) / precision
    return np.where(total > 3 * precision**-0.5, total, np.nan), precision**-0.5, indices
