"""`reduce`: from Measurement Sets to a store of gridded data."""

import logging
from dataclasses import asdict
from typing import Any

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
_BLOCK_COLUMNS = 8


def reduce(settings: ReduceSettings, progress: Progress = no_progress) -> Result:
    """Write the folder PREFIX.reduced, which the imaging commands take in place of the sets."""
    with (ranks := world()).guard():
        if names_a_store(settings):
            raise OptionError("These data are reduced already; give --ms the Measurement Sets.")
        run = Run(settings, ranks, "reduce", lambda _: [STORE, _SUMMARY])
        run.outputs.check(overwrite=settings.overwrite)
        with run.writing():
            run.outputs.staged(STORE).mkdir(exist_ok=True)
            progress(0, "reading")
            visibilities, done = run.read(), []

            def work(band: int) -> None:
                done.append(_write_band(run, band, visibilities[band], settings.keep))
                progress(len(done) / len(visibilities), "gridding")

            with run.timing("gridding"):
                run.threads.map(work, visibilities)
            own = np.vstack([np.zeros((0, _BLOCK_COLUMNS)), *done])
            return _finish(run, ranks.concatenate(own.ravel()).reshape(-1, _BLOCK_COLUMNS))


def _write_band(run: Run, band: int, visibilities: Visibilities, share: float) -> Float64Array:
    """Return a row for each block, if this rank leads the band."""
    folder, rows = run.outputs.staged(STORE), np.zeros((0, _BLOCK_COLUMNS))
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


def _describe_band(run: Run, band: int, rows: Float64Array) -> dict[str, Any]:
    bands, blocks = run.plan.bands, []
    for key, visibilities, cells, variance, degrees_of_freedom in rows[:, 3:].tolist():
        counts = {"key": int(key), "samples": int(visibilities), "cells": int(cells)}
        noise = {"variance": variance, "freedom": degrees_of_freedom}
        bound = {"bound": float(noise_bound(variance, cells, degrees_of_freedom))}
        blocks.append(run.plan.data_source.describe_block(int(key)) | counts | noise | bound)
    share, w_error = rows[0, 1:3].tolist() if len(rows) else (1.0, 0.0)
    return {
        "frequency": float(bands.centre[band]),
        "width": float(bands.width[band]),
        "lowest": float(bands.lowest_channel[band]),
        **{key: sum(block[key] for block in blocks) for key in ("samples", "cells")},
        "kept_share": share,
        "w_error": w_error,
        "blocks": blocks,
    }


def _finish(run: Run, rows: Float64Array) -> Result:
    bands = [_describe_band(run, n, rows[rows[:, 0] == n]) for n in range(len(run.plan.bands))]
    facts = run.describe() | {"coverage": run.plan.data_source.describe(), "bands": bands}
    if run.world.is_root:
        settings = {"settings": asdict(run.settings)}
        write_manifest(run.outputs.staged(STORE), run.plan.coordinates, settings | facts)
    visibilities, cells = (sum(band[key] for band in bands) for key in ("samples", "cells"))
    size = cells * CELL.itemsize / 1e6
    log.info(
        "%s visibilities became %s cells, in %.1f MB.", f"{visibilities:,}", f"{cells:,}", size
    )
    warn_of_w_term(bands)
    return run.run_summary.close("reduce", facts, run.outputs, run.load.memory)
