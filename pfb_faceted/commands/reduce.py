"""`reduce`: from Measurement Sets to a store of gridded data."""

import logging
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.reading.reduced import write_cells, write_manifest
from pfb_faceted.operators.measurement.reduction import CELL, reduce_band
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run import Run
from pfb_faceted.pipeline.run_summary import SUMMARY
from pfb_faceted.planning.data_sources import names_a_store, warn_of_w_term
from pfb_faceted.settings import ReduceSettings
from pfb_faceted.solvers.noise.estimate import noise_bound

log = logging.getLogger(__name__)

STORE = ".reduced"
# A summary of its own, so that the images may have the same prefix as the store.
_SUMMARY = STORE + SUMMARY


class _BlockRow(NamedTuple):
    """What the summary needs of one data block. The ranks exchange these as rows of floats."""

    band: float
    kept_share: float
    w_error: float
    key: float
    visibilities: float
    cells: float
    variance: float
    degrees_of_freedom: float


_BLOCK_COLUMNS = len(_BlockRow._fields)


def reduce(settings: ReduceSettings, progress: Progress = no_progress) -> Result:
    """Write the folder PREFIX.reduced, which the imaging commands take in place of the MSs."""
    ranks = world()
    with ranks.guard():
        if names_a_store(settings):
            raise OptionError("These data are reduced already; give --ms the Measurement Sets.")
        run = Run(settings, ranks, "reduce", lambda _: [STORE, _SUMMARY])
        run.outputs.check(overwrite=settings.overwrite)
        with run.writing():
            run.outputs.staged(STORE).mkdir(exist_ok=True)
            progress(0, "reading")
            visibilities = run.read()
            done: list[Float64Array] = []

            def work(band: int) -> None:
                done.append(_write_band(run, band, visibilities[band], settings.keep))
                progress(len(done) / len(visibilities), "gridding")

            with run.timing("gridding"):
                run.threads.map(work, visibilities)
            own = np.vstack([np.zeros((0, _BLOCK_COLUMNS)), *done])
            gathered = ranks.concatenate(own.ravel()).reshape(-1, _BLOCK_COLUMNS)
            result = _finish(run, [_BlockRow(*row) for row in gathered.tolist()])
        log.info("Wrote %s in %.0f s.", run.outputs.final(STORE), run.run_summary.elapsed)
        return result


def _write_band(run: Run, band: int, visibilities: Visibilities, share: float) -> Float64Array:
    """Reduce and write one band; on its root rank, return a `_BlockRow` for each data block."""
    folder = run.outputs.staged(STORE)
    rows = np.zeros((0, _BLOCK_COLUMNS))
    reduced = reduce_band(run.plan.grid, visibilities, share) if visibilities.count else None
    if not visibilities.band_comm.is_root:
        return rows
    write_cells(folder, band, reduced.cells if reduced else np.zeros(0, CELL))
    if reduced is None:
        return rows
    blocks = visibilities.blocks
    cells = np.bincount(reduced.cells["block"], minlength=len(blocks))
    columns = [blocks.keys, blocks.counts, cells, reduced.variances, reduced.degrees_of_freedom]
    return np.column_stack(np.broadcast_arrays(band, reduced.share, reduced.w_error, *columns))


def _describe_band(run: Run, band: int, all_rows: list[_BlockRow]) -> dict[str, Any]:
    bands = run.plan.bands
    rows = [row for row in all_rows if row.band == band]
    blocks = []
    for row in rows:
        counts = {"key": int(row.key), "samples": int(row.visibilities), "cells": int(row.cells)}
        noise = {"variance": row.variance, "freedom": row.degrees_of_freedom}
        bound = {"bound": float(noise_bound(row.variance, row.cells, row.degrees_of_freedom))}
        blocks.append(run.plan.data_source.describe_block(int(row.key)) | counts | noise | bound)
    return {
        "frequency": float(bands.centre[band]),
        "width": float(bands.width[band]),
        "lowest": float(bands.lowest_channel[band]),
        **{key: sum(block[key] for block in blocks) for key in ("samples", "cells")},
        "kept_share": rows[0].kept_share if rows else 1.0,
        "w_error": rows[0].w_error if rows else 0.0,
        "blocks": blocks,
    }


def _finish(run: Run, rows: list[_BlockRow]) -> Result:
    bands = [_describe_band(run, band, rows) for band in range(len(run.plan.bands))]
    facts = run.describe() | {"coverage": run.plan.data_source.describe(), "bands": bands}
    if run.world.is_root:
        settings = {"settings": asdict(run.settings)}
        write_manifest(run.outputs.staged(STORE), run.plan.coordinates, settings | facts)
    visibilities = sum(band["samples"] for band in bands)
    cells = sum(band["cells"] for band in bands)
    megabytes = cells * CELL.itemsize / 1e6
    log.info(
        "%s visibilities became %s cells, in %.1f MB.", f"{visibilities:,}", f"{cells:,}", megabytes
    )
    warn_of_w_term(bands)
    return run.close("reduce", facts)
