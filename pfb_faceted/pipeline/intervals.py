"""`--intervals-out`: a run for each interval of time, on one grid and one set of bands."""

import glob
import json
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pfb_faceted.core.casa_syntax import index_mask, index_ranges, ranges_text, time_text
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_writer import CubeFile, write_plane
from pfb_faceted.io.images.plane_search import has_planes
from pfb_faceted.io.images.run_files import SUMMARY, series_of, stored_summary
from pfb_faceted.io.ms.observation import Observation, usable_mask
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.row_selection import RowSelection
from pfb_faceted.io.ms.selection import SelectedWindow, Selection
from pfb_faceted.pipeline.closing_lines import tell_result
from pfb_faceted.pipeline.earlier_run import image_kinds, superseded_by
from pfb_faceted.pipeline.image_names import ImageName, image_names, plane_labels, unit_of
from pfb_faceted.pipeline.result import Progress, Result
from pfb_faceted.pipeline.run_summary import SUMMARY_VERSION
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import Plan, in_bands_of, make_plan
from pfb_faceted.settings import Checkpointing, DirtySettings, Selecting

log = logging.getLogger(__name__)

Chosen = TypeVar("Chosen", bound=Selecting)
Imaging = TypeVar("Imaging", bound=DirtySettings)


def interval_label(number: int, count: int) -> str:
    """Return what an interval adds to a prefix, as WSClean writes it."""
    return f"-t{number:04}" if count > 1 else ""


def divided(
    settings: Chosen,
    count: int,
    parts: Sequence[SelectedWindow],
    selection: Selection,
    *,
    like_wsclean: bool = False,
) -> list[Chosen]:
    """Return the settings that select each of `count` intervals, with equal numbers of timesteps.

    Those of --timesteps are divided as WSClean divides them, whatever fields they hold. Otherwise
    the times of the selected rows are.

    Args:
        like_wsclean: whether timesteps that are named, but lie beyond the data, get their share.
    """
    rows = selection.rows
    if count == 1:
        return [settings]
    replace(rows, timesteps="*", antennas=None).check([part.ms for part in parts])
    if settings.timesteps:
        longest = max((part.ms for part in parts), key=lambda ms: len(ms.timesteps))
        steps = np.flatnonzero(rows.time_mask(longest))
        if like_wsclean and not settings.timerange:
            ranges = index_ranges(settings.timesteps)
            end = max(each.stop or len(longest.timesteps) for each in ranges)
            steps = np.flatnonzero(index_mask(ranges, min(end, 2**24)))
        return [replace(settings, timesteps=ranges_text(e)) for e in _shares(steps, count)]
    every = np.unique(np.concatenate([part.ms.timesteps for part in parts]))
    chosen = np.concatenate([part.ms.times(part.groups) for part in parts])
    intervals = []
    for share in _shares(np.flatnonzero(np.isin(every, chosen)), count):
        runs = np.split(every[share], np.flatnonzero(np.diff(share) > 1) + 1)
        text = ",".join(f"{time_text(run[0], 6)}~{time_text(run[-1], 6)}" for run in runs)
        intervals.append(replace(settings, timerange=text))
    return intervals


def _shares(steps: np.ndarray, count: int) -> list[np.ndarray]:
    if count > len(steps):
        raise OptionError(
            f"The selection has only {len(steps)} timesteps; lower --intervals-out to that."
        )
    return np.split(steps, np.arange(1, count) * len(steps) // count)


def in_intervals(
    command: str,
    settings: Imaging,
    ranks: Communicator,
    run: Callable[[Imaging, Progress], Result],
    progress: Progress,
    only: Sequence[ImageName] = (),
) -> Result:
    """Call `run` once, or for each interval, and log its result. Collective.

    An interval without data gets blank images: `only` some, or all of the command's.
    """
    count = settings.intervals_out
    if count == 1:
        result = run(settings, progress)
        tell_result(result)
        return result
    began = time.perf_counter()
    # A path that is no prefix is refused before a label would make it one.
    Outputs(settings.output_filename, [])
    plan = make_plan(settings, ranks)
    if not isinstance(plan.data_source, MsSource):
        raise OptionError("These data have no times; give --intervals-out Measurement Sets.")
    observation = plan.data_source.observation
    facts: dict[str, Any] = plan.describe()
    shared: dict[str, Any] = {name: facts[name] for name in ("nx", "ny", "cell_size")}
    if not settings.channels_per_band:
        shared["nband"] = facts["nband"]
    whole = replace(settings, intervals_out=1, **shared)
    usable = _usable_times(observation, ranks)
    results = []
    series = {"count": count, "began": datetime.now(UTC).isoformat()}
    intervals = divided(
        whole, count, observation.parts, observation.selection, like_wsclean=settings.like_wsclean
    )
    for number, own in enumerate(intervals):
        own = replace(own, output_filename=own.output_filename + interval_label(number, count))
        rows = replace(observation.selection.rows, timerange=own.timerange, timesteps=own.timesteps)
        pairs = zip(observation.parts, usable, strict=True)
        if not any(np.isin(e.ms.timesteps[rows.time_mask(e.ms)], at).any() for e, at in pairs):
            log.warning("Interval %d has no usable data; its images are blank.", number)
            start = _start_of(observation, rows)
            results.append(_write_blanks(command, own, plan, ranks, only, start))
            _note_series(results[-1], series, ranks)
            continue
        log.info("Interval %d of %d.", number + 1, count)
        if isinstance(own, Checkpointing) and own.time_limit:
            spent = float(ranks.gather(time.perf_counter() - began).max())
            own = replace(own, time_limit=max(own.time_limit - spent, 1e-3))

        def tell(share: float, status: str, number: int = number) -> None:
            progress((number + share) / count, status)

        with in_bands_of(plan.data_source):
            results.append(in_intervals(command, own, ranks, run, tell))
        _note_series(results[-1], series, ranks)
    # WSClean leaves an earlier run's intervals, and so does its stand-in.
    if ranks.is_root and settings.overwrite and not only:
        _remove_later_intervals(settings)
    files = tuple(path for result in results for path in result.files)
    return Result(files, {"intervals": [result.summary for result in results]})


def _note_series(result: Result, series: dict[str, Any], ranks: Communicator) -> None:
    """Say in an interval's summary which run it is part of."""
    path = next((each for each in result.files if each.name.endswith(SUMMARY)), None)
    if path and ranks.is_root:
        outputs = Outputs(str(path).removesuffix(SUMMARY), [SUMMARY])
        with outputs.writing():
            summary = stored_summary(str(outputs.prefix)) | {"interval": series}
            outputs.staged(SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
    ranks.barrier()


def _remove_later_intervals(settings: DirtySettings) -> None:
    """Remove the files of an earlier run's intervals, beyond the last of this one's."""
    prefix = Path(settings.output_filename)
    pattern = f"{glob.escape(prefix.name)}-t[0-9][0-9][0-9][0-9]{SUMMARY}"
    for path in prefix.parent.glob(pattern):
        own = str(path).removesuffix(SUMMARY)
        if int(own[-4:]) >= settings.intervals_out:
            outputs = Outputs(own, [])
            outputs.superseded = superseded_by(outputs, settings)
            outputs.remove_superseded()


def check_series(prefix: str, count: int) -> None:
    """Refuse to take the runs under a prefix as `count` intervals, unless they are one run's."""
    first, *others = (series_of(prefix + interval_label(each, count)) for each in range(count))
    if first is None and has_planes(prefix + interval_label(count, count + 1), "model", "I"):
        raise OptionError(
            f"{prefix} has models of more than {count} intervals; raise --intervals-out, or remove"
            " those of an earlier run."
        )
    if first and first[0] != count:
        raise OptionError(
            f"The run of {prefix} had {first[0]} intervals; give --intervals-out {first[0]}."
        )
    for number, other in enumerate(others, 1):
        if first and other and other != first:
            raise InputError(
                f"{prefix}{interval_label(number, count)} is from another run than the first"
                " interval; finish the imaging first."
            )


def _usable_times(observation: Observation, ranks: Communicator) -> list[Float64Array]:
    """Return the times at which each part has unflagged data."""
    share = ranks.rank / ranks.size, (ranks.rank + 1) / ranks.size
    found = []
    for part in observation.parts:
        channels = np.flatnonzero(part.chosen)
        times = [np.zeros(0)]
        for rows in read_rows(part, channels, share=share, flags=True):
            mask = usable_mask(rows, part, observation.selection)
            times.append(np.unique(rows.time[mask.any(axis=1)]))
        found.append(ranks.concatenate(np.concatenate(times)))
    return found


def _start_of(observation: Observation, rows: RowSelection) -> float:
    """Return the first of the selected times in seconds since MJD 0, or zero if there is none."""
    times = np.concatenate([e.ms.timesteps[rows.time_mask(e.ms)] for e in observation.parts])
    return float(min(times, default=0))


def _write_blanks(
    command: str,
    settings: DirtySettings,
    plan: Plan,
    ranks: Communicator,
    only: Sequence[ImageName],
    start: float,
) -> Result:
    """Write the images of an interval without data: zero models, and NaN in all the others."""
    kinds = image_kinds(command, has_beam=bool(settings.beam))
    names = only or image_names(
        kinds, [settings.correlation] if settings.correlation else settings.pol
    )
    bands = plan.bands
    labels = plane_labels(len(bands))
    images = [f"{e}{name.ending}.fits" for e in labels + ["-cube"] * (not only) for name in names]
    outputs = Outputs(settings.output_filename, [*images, SUMMARY])
    if not only:
        outputs.superseded = superseded_by(outputs, settings)
    summary = {"format_version": SUMMARY_VERSION, "command": command, "blank": True}
    summary |= {"settings": asdict(settings), "plan": plan.describe(), "files": outputs.suffixes}
    resumes = isinstance(settings, Checkpointing) and settings.resume
    outputs.check(overwrite=settings.overwrite or resumes)
    places = [*zip(bands.centre, bands.width, strict=True), bands.span]
    with outputs.writing(ranks):
        for ending, kind, product in names if ranks.is_root else ():
            coordinates = replace(
                plan.coordinates, start=start, product=product, has_signed_ra=settings.like_wsclean
            )
            plane = np.full(plan.grid.shape, 0 if kind == "model" else np.nan, np.float32)
            for label, place in zip(labels, places, strict=False):
                header = coordinates.header(unit_of(kind), *place)
                write_plane(outputs.staged(f"{label}{ending}.fits"), plane, header)
            if not only:
                path = outputs.staged(f"-cube{ending}.fits")
                cube = CubeFile(path, coordinates, bands, unit_of(kind), has_beams=False)
                cube.create()
                for band in range(len(bands)):
                    cube.write(band, plane)
                cube.finish()
        if ranks.is_root:
            outputs.staged(SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
    return Result(outputs.files, {})
