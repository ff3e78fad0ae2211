"""Solving Q, U and V in a sub-cube whose Stokes I has been solved."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.measured_components import MeasuredComponents
from pfb_faceted.core.threads import Threads
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.deconvolution import Deconvolution
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.resuming import SubcubeCheckpoint
from pfb_faceted.pipeline.solve_loop import Method, solve
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem, StartAndMask

if TYPE_CHECKING:
    from pfb_faceted.solvers.polarisation.guide import Guide, PolarisedState


def groups_of(pol: str) -> list[str]:
    """Return the parameters besides I in the groups that are solved together, in that order."""
    linear = "".join(stokes for stokes in pol if stokes in "QU")
    return [group for group in (linear, "V" * ("V" in pol)) if group]


class PolarisedSolves:
    """Those of this rank's sub-cubes.

    Their checkpoints are numbered after those of I: first all of one group, then of the next.

    Args:
        visibilities: this rank's, by parameter and band. They are given up as they are solved.
    """

    def __init__(
        self,
        deconvolution: Deconvolution,
        options: HyperSaraOptions,
        visibilities: Mapping[str, dict[int, Visibilities]],
    ) -> None:
        self._deconvolution = deconvolution
        self._run = deconvolution.run
        self._options = options
        self._visibilities = visibilities
        self._endings: list[dict[str, Any]] = []

    def solve(
        self, comms: SubcubeComms, guide: "Guide", components: MeasuredComponents, tell: Progress
    ) -> MeasuredComponents | None:
        """Solve and image each group. Return None after saving, because the run must stop.

        Args:
            guide: that of the sub-cube's Stokes I.
            components: those of I, which are returned with their polarisation.
        """
        # Imported only here, after the input's checks, because that loads kernels.
        from pfb_faceted.solvers.polarisation.guide import PolarisedState
        from pfb_faceted.solvers.polarisation.results import completed
        from pfb_faceted.solvers.polarisation.solver import polarised_solver

        run = self._run
        groups = groups_of(run.pol)
        for number, group in enumerate(groups):
            count = len(group)
            with run.timing("solving"):
                problem, checkpoint = self._problem(comms, group, number)
                new_solver = partial(polarised_solver, problem, self._options, guide, count)
                solution = solve(
                    problem,
                    Method(new_solver, PolarisedState),
                    self._deconvolution.checkpoint_policy,
                    checkpoint,
                    partial(_tell_part, tell, group, number, len(groups)),
                )
                if solution is None:
                    return None
                state = solution.state
                assert isinstance(state, PolarisedState)
                if not problem.size:
                    continue
                finished = completed(problem, state, solution.bands, guide, count)
            self._add_images(problem, group, finished.result_of)
            rows = [
                row[5 : 5 + problem.partition.nband] for row in state.components + state.outside
            ]
            fluxes = problem.unit * np.reshape(rows, (len(rows), problem.partition.nband))
            components = _with_polarisation(components, problem, group, fluxes, state)
            if group != groups[-1]:
                guide = guide.less(fluxes[: len(state.components)], finished.diffuse, problem.unit)
            if comms.comm.is_root:
                ending = {key: getattr(state, key) for key in ("converged", "diverged", "cycles")}
                noise = [problem.unit * each for each in state.noise]
                self._endings += [
                    {"stokes": stokes, "bands": comms.assignment.bands, "noise": noise[at::count]}
                    | ending
                    | {"misfit": state.misfit, "history": state.history}
                    for at, stokes in enumerate(group)
                ]
        return components

    def _problem(
        self, comms: SubcubeComms, group: str, number: int
    ) -> tuple[Problem, SubcubeCheckpoint]:
        """Return the problem whose bands are the group's planes, and its checkpoint."""
        run = self._run
        deconvolution = self._deconvolution
        given = comms.assignment
        assignment = replace(
            given,
            index=given.index + (number + 1) * len(run.plan.subcubes),
            bands=[band for band in given.bands for _ in group],
            band_ranks=[ranks for ranks in given.band_ranks for _ in group],
        )
        # The planes of a shared band have one communicator, on which they must take turns.
        threads = Threads() if comms.band_comm.size > 1 and len(group) > 1 else run.threads
        shape = len(assignment.bands), *run.plan.grid.shape
        partition = Partition(shape, threads, replace(comms, assignment=assignment), run.storage)
        own = [
            self._visibilities[stokes].pop(given.bands[band])
            for band in comms.own_bands
            for stokes in group
        ]
        digests = [(plane.count, plane.digest()) for plane in own]
        checkpoint = SubcubeCheckpoint(
            deconvolution.checkpoints, deconvolution.identity, partition, digests
        )
        mask = StartAndMask(mask=deconvolution.start_and_mask.mask)
        return Problem(run.plan.grid, partition, own, mask), checkpoint

    def _add_images(
        self, problem: Problem, group: str, result_of: Callable[[int], BandResult]
    ) -> None:
        run = self._run
        partition = problem.partition

        def add(index: int) -> None:
            writer = run.writers[group[index % len(group)]]
            band = partition.assignment.bands[partition.own_bands[index]]
            run.add_band(writer, band, problem.bands[index], result_of(index), problem.nthreads)

        with run.timing("imaging"):
            problem.per_band(add)

    def endings(self, world: Communicator) -> list[dict[str, Any]]:
        """Return how each parameter's solve of each sub-cube has ended. Collective."""
        own = (
            each
            for text in world.gather_text(json.dumps(self._endings))
            for each in json.loads(text)
        )
        return sorted(own, key=lambda each: (each["stokes"], each["bands"]))


def _tell_part(
    tell: Progress, group: str, number: int, count: int, share: float, status: str
) -> None:
    tell((number + min(share, 1)) / count, f"{group}, {status}")


def _with_polarisation(
    components: MeasuredComponents,
    problem: Problem,
    group: str,
    fluxes: Float64Array,
    state: "PolarisedState",
) -> MeasuredComponents:
    """Add a group's apparent (component, plane) fluxes in Jy, their errors, and any rotation."""
    inside = len(state.components)
    errors = np.full(fluxes.shape, np.nan)
    errors[:inside] = problem.unit * np.reshape(state.errors, errors[:inside].shape)
    has_data = np.array(problem.every_band(dict.fromkeys(problem.bands, 1.0))) > 0
    gains = np.where(has_data, components.gains.repeat(len(group), axis=1), np.nan)
    polarised = components.polarised.copy()
    for at, stokes in enumerate(group):
        planes = slice(at, None, len(group))
        polarised[:, :, "QUV".index(stokes)] = (
            np.stack([fluxes, errors], 1)[..., planes] / gains[:, None, planes]
        )
    rotation = components.rotation.copy()
    if group == "QU":
        rotation[:inside] = np.reshape([row or [np.nan] * 2 for row in state.rotation], (inside, 2))
    return replace(components, polarised=polarised, rotation=rotation)
