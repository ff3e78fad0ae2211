"""Driving `LineSolver` on some bands, with their checkpoint."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

from pfb_faceted.core.state import StateSlice
from pfb_faceted.io.files.checkpoint import Checkpoints, Manifest
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.lines.cube import HeldBands
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.resuming import SubcubeCheckpoint
from pfb_faceted.pipeline.solve_loop import CheckpointPolicy, iterate
from pfb_faceted.solvers.lines.solver import LineOptions, LineSolver, LineState

Choice = TypeVar("Choice")


class Solves:
    """What the solves of a run share.

    Args:
        identity: the settings on which the model depends.
        options: the user's choices.
    """

    def __init__(
        self,
        checkpoints: Checkpoints,
        identity: Manifest,
        policy: CheckpointPolicy,
        options: LineOptions,
    ) -> None:
        self._checkpoints = checkpoints
        self._identity = dict(identity)
        self.policy = policy
        self.options = options

    def settled(self, number: int, name: str, choice: Choice) -> Choice:
        """Return what checkpoint `number` has for a choice, or else the one given, and keep that.

        A choice that rests on thresholds might fall otherwise on the machine that resumes.
        """
        manifest = self._checkpoints.manifest(number)
        self._identity[name] = manifest["settings"].get(name, choice) if manifest else choice
        kept: Choice = self._identity[name]
        return kept

    def is_finished(self, number: int) -> bool:
        """Tell whether a checkpoint holds a solve that has ended."""
        manifest = self._checkpoints.manifest(number)
        return bool(manifest and manifest["place"]["finished"])

    def checkpoint(self, partition: Partition, digests: list[tuple[int, int]]) -> SubcubeCheckpoint:
        return SubcubeCheckpoint(self._checkpoints, self._identity, partition, digests)

    def solve(self, held: HeldBands, options: LineOptions, tell: Progress) -> LineSolver | None:
        """Return the finished solver, or None after saving because the run must stop."""
        checkpoint = self.checkpoint(held.partition, held.digests)
        state = LineState.from_stored(checkpoint.manifest["place"] if checkpoint.manifest else {})
        solver = LineSolver(
            held.partition, held.channels, held.unit, held.allowed, options, state, checkpoint.fill
        )
        if not state.finished:
            if not iterate(solver, held.unit, self.policy, checkpoint, tell):
                return None
            slices: Iterator[StateSlice] = solver.state_slices()
            checkpoint.save({"unit": held.unit, "place": state.stored()}, slices, must=False)
        return solver

    def tune(self, held: HeldBands, options: LineOptions, tell: Progress) -> dict[str, Any] | None:
        """Run ADA-PT on a part of some bands. Return None if the run must stop.

        Returns:
            In Jy, the `weights`, the `noise` for which they hold, and the rows of
            `MuffinState.tuning`; or nothing, if the bands hold no line.
        """
        solver = self.solve(held, replace(options, tunes=True), tell)
        if solver is None:
            return None
        tuned = solver.state.tuned
        if not tuned:
            return {}
        unit = held.unit
        return {
            "weights": [unit * weight for weight in tuned["weights"]],
            "noise": unit * solver.state.tuned_noise,
            "tuning": [[at, unit * a, unit * b, unit**2 * r] for at, a, b, r in tuned["tuning"]],
        }


def with_tuning(options: LineOptions, tuned: dict[str, Any]) -> LineOptions:
    """Return the options with the weights that `Solves.tune` has found."""
    if not tuned:
        return options
    muffin = options.muffin
    spatial, spectral = (
        tuned["noise"] * (given is None or muffin.tune_given) for given in muffin.weights
    )
    muffin = replace(muffin, weights=tuple(tuned["weights"]))
    return replace(options, muffin=muffin, tuned_noise=(spatial, spectral))
