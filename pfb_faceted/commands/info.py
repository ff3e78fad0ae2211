"""`info`: what the Measurement Sets hold, and what a run would do with them."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pfb_faceted.core.casa_syntax import time_text
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.doppler import KNOWN_TIMES
from pfb_faceted.core.geometry import ARCSEC, PhaseCentre, interleave
from pfb_faceted.io.images.catalogue_writer import position_text
from pfb_faceted.io.images.fits_header import CELESTIAL_FRAMES
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.pfb_store import PfbStore, open_ms
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.operators.restoration.weighting import Weighting
from pfb_faceted.pipeline.image_writer import describe_beam
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.planning import machine
from pfb_faceted.planning.data_sources import MsSource, names_a_store
from pfb_faceted.planning.memory_estimate import Job, Load, budget_of, load_of
from pfb_faceted.planning.plan import Plan, make_plan
from pfb_faceted.planning.sensitivity import expected_image
from pfb_faceted.settings import InfoSettings

# The commands that work on visibilities, and the `Job` that is nearest to each.
_TASKS = {
    "hypersara": "fast",
    "sara": "fast",
    "calibrate": "fast",
    "muffin": "lines",
    "dirty": "image",
    "reduce": "reduce",
    "predict": "predict",
}
_ON_STORES = ("hypersara", "sara", "dirty")
_POLARISED = (*_ON_STORES, "predict")
# The time of solving Q, U or V, as a share of that of I.
_OF_I = 0.5


def info(settings: InfoSettings, progress: Progress = no_progress) -> Result:
    """Describe the Measurement Sets and the plan of `hypersara`. Writes nothing.

    The plan is left out if an MS has several fields and no option narrows the selection.
    """
    measurement_sets = [] if names_a_store(settings) else list(map(open_ms, settings.ms))
    summary: dict[str, Any] = {"sets": list(map(_describe_ms, measurement_sets)), "plan": None}
    is_narrowed = settings.fields or settings.scans or settings.spws or settings.beam
    is_narrowed = is_narrowed or settings.timerange or settings.timesteps
    if is_narrowed or all(len(each["fields"]) < 2 for each in summary["sets"]):
        plan = make_plan(settings, SerialCommunicator(), measurement_sets)
        for stokes in settings.pol:
            plan.in_stokes(stokes)
        summary["plan"] = _describe_plan(plan, settings)
    return Result((), summary)


def _describe_ms(ms: MeasurementSet) -> dict[str, Any]:
    windows = map(ms.window, sorted({group.description for group in ms.groups}))
    return {
        "path": ms.name,
        "telescope": ms.telescope,
        "rows": sum(group.rows for group in ms.groups),
        "columns": list(filter(ms.is_visibility_column, ms.columns)),
        **_times_and_antennas(ms),
        "fields": [
            {
                "id": field,
                "name": ms.field_name(field),
                "centre": str(ms.phase_centre(field)),
                "position": _position(ms.phase_centre(field)),
                "rows": sum(group.rows for group in ms.groups if group.field == field),
                "scans": as_ranges(group.scan for group in ms.groups if group.field == field),
            }
            for field in sorted({group.field for group in ms.groups})
        ],
        "windows": [
            {
                "id": window.index,
                "channels": len(window.frequency),
                "first": float(window.frequency[0]),
                "last": float(window.frequency[-1]),
                "width": float(np.median(window.width)),
                "correlations": list(window.correlations),
            }
            for window in windows
        ],
    }


def _position(centre: PhaseCentre) -> str:
    """Return a direction as --phase-centre takes it, and its frame."""
    if centre.frame not in CELESTIAL_FRAMES:
        return str(centre)
    ra, dec = position_text(centre.ra % (2 * np.pi), centre.dec, 3)
    return f"{ra} {'+' * (dec[0] != '-')}{dec[:-1]} {centre.frame}"


def _times_and_antennas(ms: MeasurementSet) -> dict[str, Any]:
    if isinstance(ms, PfbStore) or not ms.groups:
        return {}
    names = dict(enumerate(ms.antenna_names))
    facts: dict[str, Any] = {
        "antennas": {str(number): names.get(number, "") for number in ms.antennas_in_use},
        "dish_diameter": ms.dish_diameter,
    }
    times = ms.timesteps
    if times[0] >= 0 and times[-1] < KNOWN_TIMES[1]:
        facts["timerange"] = f"{time_text(times[0])}~{time_text(times[-1])}"
    step = float(np.median(np.diff(times))) if len(times) > 1 else None
    return facts | {"timesteps": len(times), "timestep": step}


def _describe_image(plan: Plan, settings: InfoSettings) -> dict[str, Any]:
    if not isinstance(plan.data_source, MsSource):
        return {}
    taper = settings.taper * ARCSEC if settings.taper else None
    weighting = Weighting(settings.weighting, settings.robustness, taper)
    noise, beam = expected_image(plan.data_source, weighting)
    return {
        "weighting": settings.weighting
        + f" {settings.robustness:g}" * (weighting.scheme == "briggs"),
        "expected_noise": noise,
        "expected_beam": describe_beam(beam) if beam else None,
    }


def _describe_plan(plan: Plan, settings: InfoSettings) -> dict[str, Any]:
    job = plan.job("fast", settings, settings.ranks)
    nthreads = settings.nthreads or max(machine.cores() // settings.ranks, 1)
    budget = budget_of(settings, 1)
    loads = [load_of(rank, job, nthreads, budget) for rank in range(settings.ranks)]
    bands = [
        {"frequency": float(centre), "width": float(width), "samples": int(count)}
        for centre, width, count in zip(
            plan.bands.centre, plan.bands.width, plan.counts, strict=True
        )
    ]
    needs = {
        "bands": bands,
        "memory": sum(load.memory for load in loads),
        "memory_allowed": machine.memory(),
        "ranks": list(map(describe_load, loads)),
        "commands": _describe_commands(plan, settings, nthreads),
    }
    return plan.describe() | plan.data_source.describe() | needs | _describe_image(plan, settings)


def _describe_commands(plan: Plan, settings: InfoSettings, nthreads: int) -> dict[str, Any]:
    """Return each command's bytes and CPU seconds over all ranks.

    All but `muffin` have this plan's grid and bands. The keys that end in `if_full` are for a sky
    whose extended emission fills the image.
    """
    budget = budget_of(settings, 1)

    def memory(job: Job) -> int:
        return sum(load_of(rank, job, nthreads, budget).memory for rank in range(settings.ranks))

    nband = len(plan.bands)
    plans = {
        "sara": replace(plan, subcubes=interleave(nband, nband)),
        "muffin": plan.of_lines(settings),
    }
    commands = {}
    for command, task in _TASKS.items():
        own = plans.get(command, plan)
        times = own.time_estimate()
        job = own.job(task, settings, settings.ranks)
        factor = 1.0
        if settings.pol != "I":
            if command not in _POLARISED:
                continue
            factor = (
                len(settings.pol) if task != "fast" else 1 + _OF_I * len(settings.pol.lstrip("I"))
            )
        if command in _ON_STORES or not job.is_reduced:
            commands[command] = {
                "memory": memory(job),
                "cpu": factor * times.seconds(command, is_sparse=job.is_sparse),
                "memory_if_full": memory(replace(job, is_sparse=False)),
                "cpu_if_full": factor * times.seconds(command, is_sparse=False),
            }
    return commands


def describe_load(load: Load) -> dict[str, Any]:
    """Return one rank's share of the work, as the summary has it."""
    tile = load.tile
    facts = asdict(load)
    # The summary's format names this count "samples".
    facts["samples"] = facts.pop("visibilities")
    return facts | {"tile": [[tile.top, tile.bottom], [tile.left, tile.right]]}
