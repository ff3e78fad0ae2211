"""`hypersara` and `sara`: from Measurement Sets to a deconvolved cube."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pfb_faceted.geometry import Single
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.problem import Problem, Solver, Tuning, model_planes
from pfb_faceted.workers.products import ALL_KINDS, Products
from pfb_faceted.workers.result import Progress, Result, no_progress
from pfb_faceted.workers.run import Run
from pfb_faceted.workers.settings import HyperSaraSettings, SaraSettings

log = logging.getLogger(__name__)

# Noise alone stays under this many times its rms.
_CLEAR_PEAK = 8


def hypersara(settings: HyperSaraSettings, progress: Progress = no_progress) -> Result:
    """Image the bands jointly with Faceted HyperSARA."""
    run = Run("hypersara", settings, ALL_KINDS)
    tuning = replace(
        _tuning(settings),
        facets=run.plan.facets,
        overlap=settings.overlap,
        low_rank=settings.low_rank_weight,
    )
    return _deconvolve(run, settings, tuning, progress)


def sara(settings: SaraSettings, progress: Progress = no_progress) -> Result:
    """Image each band alone with SARA."""
    return _deconvolve(Run("sara", settings, ALL_KINDS), settings, _tuning(settings), progress)


def _tuning(settings: SaraSettings) -> Tuning:
    return Tuning(
        regularisation=settings.regularisation,
        reweights=settings.reweights,
        cycles=settings.max_cycles,
        iterations=settings.iterations,
        tolerance=settings.tolerance,
        warm_start=not settings.cold_start,
    )


def _solver_class(name: str) -> Callable[[Problem, Tuning], Solver]:
    """Import a solver, which loads or compiles its kernels, only after the input's checks."""
    if name == "pdfb":
        from pfb_faceted.solvers.pdfb import PdfbSolver

        return PdfbSolver
    from pfb_faceted.solvers.fast import FastSolver

    return FastSolver


def _deconvolve(run: Run, settings: SaraSettings, tuning: Tuning, progress: Progress) -> Result:
    subcubes, reports = run.plan.subcubes, []
    with run.writing() as products:
        progress(0, "reading")
        samples = run.read()
        for index, bands in enumerate(subcubes):
            layout = Layout((len(bands), *run.plan.grid.shape), run.threads)
            own = {bands[position]: samples.pop(bands[position]) for position in layout.own_bands}
            label = f"sub-cube {index + 1} of {len(subcubes)}, " if len(subcubes) > 1 else ""

            def tell(done: float, status: str, index: int = index, label: str = label) -> None:
                progress((index + min(done, 1)) / len(subcubes), label + status)

            with run.timing("solving"):
                model, report = _solve(
                    Problem(run.plan.grid, layout, [*own.values()]), settings.solver, tuning, tell
                )
            with run.timing("imaging"):
                _add_images(run, products, own, model)
            reports.append({"bands": bands} | _judge(report, products, bands))
        progress(1, "writing")
        converged = all(report["converged"] for report in reports)
        if not converged:
            log.warning("The solve did not converge; look at the residual before using the model.")
        return run.finish(products, converged=converged, subcubes=reports)


def _solve(
    problem: Problem, name: str, tuning: Tuning, tell: Progress
) -> tuple[Single, dict[str, Any]]:
    """Return the (own band, y, x) model in Jy/pixel, and what the summary says of the solve."""
    if not problem.size:
        empty = np.zeros((len(problem.layout.own_bands), *problem.grid.shape), np.float32)
        return empty, {"converged": True, "cycles": 0, "iterations": 0, "noise": None}
    tell(0, "preparing")
    solver = _solver_class(name)(problem, tuning)
    while not solver.finished:
        solver.advance(lambda: tell(solver.progress, solver.status))
    return model_planes(solver), {
        "converged": bool(solver.converged),
        "cycles": solver.cycles,
        "iterations": solver.loop.iterations,
        "noise": problem.image_noise(solver.variances).tolist(),
    }


def _add_images(run: Run, products: Products, samples: dict[int, Samples], model: Single) -> None:
    planes, nthreads = dict(zip(samples, model, strict=True)), run.threads.each_of(len(samples))
    run.threads.map(lambda band: products.add(band, samples[band], planes[band], nthreads), samples)


def _judge(report: dict[str, Any], products: Products, bands: list[int]) -> dict[str, Any]:
    """An empty model with a source left in the residual has not converged, however still."""
    for facts in (products.facts[band] for band in bands):
        if not facts.flux and (facts.residual_peak or 0) > _CLEAR_PEAK * (facts.residual_rms or 0):
            return report | {"converged": False}
    return report
