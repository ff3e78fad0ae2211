"""`reduce`: from Measurement Sets to a store of gridded data."""

import logging
from dataclasses import asdict
from typing import Any

import numpy as np

from pfb_faceted.core.errors import OptionError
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
            done: list[tuple[int, dict[str, Any]]] = []

            def work(band: int) -> None:
                done.append((band, _write_band(run, band, visibilities[band], settings.keep)))
                progress(len(done) / len(visibilities), "gridding")

            with run.timing("gridding"):
                run.threads.map(work, visibilities)
            own = [(band, facts) for band, facts in done if visibilities[band].band_comm.is_root]
            bands = dict(ranks.gather_lists(own))
            result = _finish(run, [bands[band] for band in range(len(run.plan.bands))])
        log.info("Wrote %s in %.0f s.", run.outputs.final(STORE), run.run_summary.elapsed)
        return result


def _write_band(run: Run, band: int, visibilities: Visibilities, share: float) -> dict[str, Any]:
    """Reduce and write one band; on its root rank, return its entry in the manifest."""
    reduced = reduce_band(run.plan.grid, visibilities, share) if visibilities.count else None
    if not visibilities.band_comm.is_root:
        return {}
    write_cells(run.outputs.staged(STORE), band, reduced.cells if reduced else np.zeros(0, CELL))
    blocks = []
    if reduced:
        groups = visibilities.blocks
        sizes = np.bincount(reduced.cells["block"], minlength=len(groups))
        columns = groups.keys, groups.counts, sizes, reduced.variances, reduced.degrees_of_freedom
        for key, count, cells, variance, freedom in zip(
            *(e.tolist() for e in columns), strict=True
        ):
            counts = {"key": key, "samples": int(count), "cells": cells}
            bound = float(noise_bound(variance, cells, freedom))
            noise = {"variance": variance, "freedom": freedom, "bound": bound}
            blocks.append(run.plan.data_source.describe_block(key) | counts | noise)
    bands = run.plan.bands
    return {
        "frequency": float(bands.centre[band]),
        "width": float(bands.width[band]),
        "lowest": float(bands.lowest_channel[band]),
        **{key: sum(block[key] for block in blocks) for key in ("samples", "cells")},
        "kept_share": float(reduced.share) if reduced else 1.0,
        "w_error": float(reduced.w_error) if reduced else 0.0,
        "blocks": blocks,
    }


def _finish(run: Run, bands: list[dict[str, Any]]) -> Result:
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
