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
from pfb_faceted.commands.wsclean import WsClean
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_reader import Plane, bands_of, grid_of
from pfb_faceted.io.images.plane_search import find_mean, find_model, find_planes
from pfb_faceted.operators.restoration.restoring_beam import convolve
from pfb_faceted.pipeline.image_writer import ALL_KINDS, image_suffixes
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY_VERSION, read_summary
from pfb_faceted.pipeline.start_and_mask import model_in_bands
from pfb_faceted.settings import CompareSettings, HyperSaraSettings

OURS, THEIRS = "pfb-faceted", "WSClean"
_MOST_DECIBELS = 150.0


def compare(settings: CompareSettings, progress: Progress = no_progress) -> Result:
    """Make whichever of the two runs is not given, and write PREFIX-comparison.json."""
    outputs = Outputs(settings.output_filename, [COMPARISON])
    outputs.check(overwrite=settings.overwrite)
    ours, theirs = (
        settings.run or str(outputs.prefix),
        settings.wsclean or f"{outputs.prefix}-wsclean",
    )
    summary = read_summary(ours) if settings.run else None
    imaging, files = _imaging_settings(settings, summary), outputs.files
    if settings.truth:
        find_model(settings.truth, "--truth")
    if settings.wsclean:
        find_planes(theirs, "model")
    rival = None if settings.wsclean else WsClean(imaging, settings.wsclean_options)
    if rival:
        images = Outputs(theirs, image_suffixes(len(rival.plan.bands), ALL_KINDS))
        images.check(overwrite=settings.overwrite)
    if summary is None:
        result = deconvolve("hypersara", imaging, SerialCommunicator(), progress)
        summary, files = result.summary, result.files + files
    costs = {key: summary["timings"][key] for key in ("wall", "cpu")}
    imagers = {OURS: costs | {"peak_memory": summary["peak_memory"]}, THEIRS: {}}
    if rival:
        progress(1, "running WSClean")
        with images.writing():
            imagers[THEIRS] = rival.run(images.staged(""))
            images.suffixes = [end for end in images.suffixes if images.staged(end).exists()]
        files = images.files + files
    for facts, prefix, scores in zip(
        imagers.values(), (ours, theirs), _scores(ours, theirs, settings.truth), strict=True
    ):
        facts |= scores | {
            "prefix": os.path.relpath(Path(prefix).resolve(), outputs.prefix.parent.resolve())
        }
    comparison = {"format_version": SUMMARY_VERSION, "truth": settings.truth, "imagers": imagers}
    with outputs.writing():
        outputs.staged(COMPARISON).write_text(json.dumps(comparison, indent=2) + "\n")
    return Result(files, comparison)


def _imaging_settings(
    settings: CompareSettings, summary: dict[str, Any] | None
) -> HyperSaraSettings:
    names = [each.name for each in fields(HyperSaraSettings)]
    if summary is None:
        return HyperSaraSettings(**{name: getattr(settings, name) for name in names})
    if not summary["settings"].get("ms") or "flux" not in summary["bands"][0]:
        raise OptionError(
            f"{settings.run} is no deconvolution of Measurement Sets; give --run one that is."
        )
    then = {name: value for name, value in summary["settings"].items() if name in names}
    then |= {name: summary["plan"][name] for name in ("nx", "ny", "cell_size", "nband")}
    chosen = HyperSaraSettings(**then)
    return replace(
        chosen, ms=settings.ms or chosen.ms, nthreads=settings.nthreads or chosen.nthreads
    )


def _scores(ours: str, theirs: str, truth: str | None) -> list[dict[str, Any]]:
    """Both models are smoothed by our beam, so that the two beam fits play no part."""
    models = [find_planes(prefix, "model") for prefix in (ours, theirs)]
    coordinates, other = grid_of(models[0], "--run"), grid_of(models[1], "--wsclean").grid
    grid, beam = coordinates.grid, find_mean(ours, "image").beam
    is_same = grid.shape == other.shape and np.isclose(grid.cell, other.cell, 1e-6, 0)
    if not is_same or len(models[0]) != len(models[1]) or beam is None:
        raise InputError(f"{theirs} has another grid or other bands than {ours}; make them alike.")
    sky = (
        model_in_bands(truth, "--truth", coordinates, bands_of(models[0], "--run"))
        if truth
        else None
    )

    def smooth(image: Float32Array) -> Float32Array:
        return convolve(np.nan_to_num(image), beam, grid.cell)

    first, second = (smooth(reduce(np.add, map(Plane.read, own))) for own in models)
    similarity = max(_decibels(first, second), _decibels(second, first))
    scores = [_statistics(prefix) | {"similarity_db": similarity} for prefix in (ours, theirs)]
    views: dict[str, Callable[[Float32Array], Float32Array]] = {
        "model_db": np.nan_to_num,
        "smoothed_db": smooth,
    }
    for facts, planes in zip(scores, models, strict=True):
        facts["flux"] = float(np.mean([np.nansum(plane.read(), dtype=float) for plane in planes]))
        for key, view in views.items() if sky else ():
            assert sky
            each = [_decibels(view(sky(band)), view(p.read())) for band, p in enumerate(planes)]
            facts[key] = float(np.mean(each))
    return scores


def _statistics(prefix: str) -> dict[str, Any]:
    residual: Float64Array = find_mean(prefix, "residual").read().astype(float)
    spread, peak = np.nanstd(residual), np.nanmax(find_mean(prefix, "image").read())
    fourth = np.nanmean((residual - np.nanmean(residual)) ** 4)
    return {
        "residual_rms": float(np.sqrt(np.nanmean(residual**2))),
        "residual_peak": float(np.nanmax(np.abs(residual))),
        "residual_kurtosis": float(fourth / spread**4 - 3) if spread else None,
        "dynamic_range": float(peak / spread) if spread else None,
    }


def _decibels(reference: Float32Array, image: Float32Array) -> float:
    size, error = (np.linalg.norm(each.astype(float)) for each in (reference, reference - image))
    return float(
        np.clip(20 * np.log10((size + 1e-150) / (error + 1e-160)), -_MOST_DECIBELS, _MOST_DECIBELS)
    )
