"""`compare`: a run of ours beside one of WSClean."""

import json
import os
from collections.abc import Callable
from dataclasses import fields, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.commands.hypersara import deconvolve
from pfb_faceted.commands.wsclean_run import WsClean
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_reader import Plane, bands_of, grid_of
from pfb_faceted.io.images.plane_search import find_mean, find_model, find_planes
from pfb_faceted.operators.restoration.restoring_beam import convolve
from pfb_faceted.pipeline.earlier_run import REPORT_PAGE, is_ours
from pfb_faceted.pipeline.image_names import ALL_KINDS, image_suffixes
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY_VERSION, read_summary
from pfb_faceted.pipeline.start_and_mask import model_in_bands
from pfb_faceted.settings import CompareSettings, HyperSaraSettings

OURS = "pfb-faceted"
THEIRS = "WSClean"
_MOST_DECIBELS = 150.0


def compare(settings: CompareSettings, progress: Progress = no_progress) -> Result:
    """Make whichever of the two runs is not given, and write PREFIX-comparison.json."""
    outputs = Outputs(settings.output_filename, [COMPARISON])
    outputs.check(overwrite=settings.overwrite)
    if outputs.final(COMPARISON).exists():
        outputs.superseded = lambda: [REPORT_PAGE] if is_ours(outputs.final(REPORT_PAGE)) else []
    ours = settings.run or str(outputs.prefix)
    theirs = settings.wsclean or f"{outputs.prefix}-wsclean"
    summary = read_summary(ours) if settings.run else None
    imaging = _imaging_settings(settings, summary)
    files = outputs.files
    # Refuse missing inputs before either imager runs.
    if settings.truth:
        find_model(settings.truth, "--truth")
    if settings.wsclean:
        find_planes(theirs, "model", imaging.pol[-1])
    wsclean = None if settings.wsclean else WsClean(imaging, settings.wsclean_options)
    if wsclean:
        images = Outputs(theirs, image_suffixes(len(wsclean.plan.bands), ALL_KINDS, imaging.pol))
        images.check(overwrite=settings.overwrite)
        images.superseded = _earlier_images(outputs).copy
    if summary is None:
        result = deconvolve("hypersara", imaging, SerialCommunicator(), progress)
        summary = result.summary
        files = result.files + files
    costs = {key: summary["timings"][key] for key in ("wall", "cpu")}
    imagers = {OURS: costs | {"peak_memory": summary["peak_memory"]}, THEIRS: {}}
    if wsclean:
        progress(1, "running WSClean")
        with images.writing():
            imagers[THEIRS] = wsclean.run(images.staged(""))
            images.suffixes = [end for end in images.suffixes if images.staged(end).exists()]
        files = images.files + files
    by_stokes = {stokes: _scores(ours, theirs, settings.truth, stokes) for stokes in imaging.pol}
    all_scores = by_stokes[imaging.pol[0]]
    for at, facts in enumerate(imagers.values()) if imaging.pol != "I" else ():
        facts["stokes"] = {stokes: scores[at] for stokes, scores in by_stokes.items()}
    folder = outputs.prefix.parent.resolve()
    for facts, prefix, scores in zip(imagers.values(), (ours, theirs), all_scores, strict=True):
        facts |= scores | {"prefix": os.path.relpath(Path(prefix).resolve(), folder)}
    comparison = {"format_version": SUMMARY_VERSION, "truth": settings.truth, "imagers": imagers}
    with outputs.writing():
        outputs.staged(COMPARISON).write_text(json.dumps(comparison, indent=2) + "\n")
    return Result(files, comparison)


def _earlier_images(outputs: Outputs) -> list[str]:
    """Return the endings of the images that WSClean made for this prefix's earlier comparison."""
    try:
        words = read_summary(str(outputs.prefix), COMPARISON)["imagers"][THEIRS]["command"]
        nband = int(words[words.index("-channels-out") + 1]) if "-channels-out" in words else 1
        pol = words[words.index("-pol") + 1].replace(",", "") if "-pol" in words else "I"
    except (InputError, LookupError, TypeError, ValueError):
        return []
    return image_suffixes(nband, ALL_KINDS, pol)


def _imaging_settings(
    settings: CompareSettings, summary: dict[str, Any] | None
) -> HyperSaraSettings:
    """Return the settings of the run that --run names or, without one, of the run to make."""
    names = [each.name for each in fields(HyperSaraSettings)]
    if summary is None:
        chosen = HyperSaraSettings(**{name: getattr(settings, name) for name in names})
        # WSClean takes the frequencies as they are.
        is_as_wsclean = chosen.spectral_frame == "auto" and not chosen.velocity_range
        return replace(chosen, spectral_frame="none") if is_as_wsclean else chosen
    if not summary["settings"].get("ms") or "flux" not in summary["bands"][0]:
        raise OptionError(
            f"{settings.run} is no deconvolution of Measurement Sets; give --run one that is."
        )
    saved = {name: value for name, value in summary["settings"].items() if name in names}
    saved |= {name: summary["plan"][name] for name in ("nx", "ny", "cell_size", "nband")}
    saved.setdefault("spectral_frame", "none")
    if saved.get("channels_per_band"):
        del saved["nband"]
    chosen = HyperSaraSettings(**saved)
    return replace(
        chosen, ms=settings.ms or chosen.ms, nthreads=settings.nthreads or chosen.nthreads
    )


def _scores(ours: str, theirs: str, truth: str | None, stokes: str) -> list[dict[str, Any]]:
    """Return the image statistics and model scores of our run, and then of WSClean's.

    Both models are smoothed by our restoring beam, so that the two beam fits play no part. The
    truth is that of Stokes I.
    """
    our_model = find_planes(ours, "model", stokes)
    their_model = find_planes(theirs, "model", stokes)
    coordinates = grid_of(our_model, "--run")
    grid = coordinates.grid
    other = grid_of(their_model, "--wsclean").grid
    beam = find_mean(ours, "image", stokes).beam
    is_same = grid.shape == other.shape and np.isclose(grid.cell, other.cell, rtol=1e-6, atol=0)
    if not is_same or len(our_model) != len(their_model) or beam is None:
        raise InputError(f"{theirs} has another grid or other bands than {ours}; make them alike.")
    sky = None
    if truth and stokes == "I":
        sky = model_in_bands(truth, "--truth", coordinates, bands_of(our_model, "--run"))

    def smooth(image: Float32Array) -> Float32Array:
        return convolve(np.nan_to_num(image), beam, grid.cell)

    our_sum = smooth(reduce(np.add, map(Plane.read, our_model)))
    their_sum = smooth(reduce(np.add, map(Plane.read, their_model)))
    similarity = max(_snr_db(our_sum, their_sum), _snr_db(their_sum, our_sum))
    scores = [
        _statistics(prefix, stokes) | {"similarity_db": similarity} for prefix in (ours, theirs)
    ]
    views: dict[str, Callable[[Float32Array], Float32Array]] = {
        "model_db": np.nan_to_num,
        "smoothed_db": smooth,
    }
    for facts, planes in zip(scores, (our_model, their_model), strict=True):
        facts["flux"] = float(np.mean([np.nansum(plane.read(), dtype=float) for plane in planes]))
        if sky is None:
            continue
        for key, view in views.items():
            band_snrs = [
                _snr_db(view(sky(band)), view(plane.read())) for band, plane in enumerate(planes)
            ]
            facts[key] = float(np.mean(band_snrs))
    return scores


def _statistics(prefix: str, stokes: str) -> dict[str, Any]:
    residual: Float64Array = find_mean(prefix, "residual", stokes).read().astype(float)
    spread = np.nanstd(residual)
    peak = np.nanmax(np.abs(find_mean(prefix, "image", stokes).read()))
    fourth_moment = np.nanmean((residual - np.nanmean(residual)) ** 4)
    return {
        "residual_rms": float(np.sqrt(np.nanmean(residual**2))),
        "residual_peak": float(np.nanmax(np.abs(residual))),
        "residual_kurtosis": float(fourth_moment / spread**4 - 3) if spread else None,
        "dynamic_range": float(peak / spread) if spread else None,
    }


def _snr_db(reference: Float32Array, image: Float32Array) -> float:
    """Return the SNR of `image` against `reference`, in dB."""
    signal = np.linalg.norm(reference.astype(float))
    error = np.linalg.norm((reference - image).astype(float))
    # The tiny terms give two blank images the highest score, rather than NaN.
    snr = 20 * np.log10((signal + 1e-150) / (error + 1e-160))
    return float(np.clip(snr, -_MOST_DECIBELS, _MOST_DECIBELS))
