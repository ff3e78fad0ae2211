"""The few numbers that say where a solve stands."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self


@dataclass
class SolverState:
    """What every solver keeps. It is the same on all ranks, and each solver has a subclass.

    Attributes:
        cycles: the major cycles, or solves between reweightings, that are complete.
        steps: the iterations since then.
        iterations: those of the whole solve.
        noise: the rms noise of each band's natural dirty image, in the problem's flux unit.
        least_misfit: so far, in the measure by which divergence is judged.
        misfit: that of the last residual, in the solver's own measure.
        misfit_before: that of the residual before it.
        history: the iteration and the misfit of each residual.
    """

    cycles: int = 0
    steps: int = 0
    iterations: int = 0
    finished: bool = False
    converged: bool = False
    diverged: bool = False
    noise: list[float] = field(default_factory=list)
    least_misfit: float | None = None
    misfit: float = 0.0
    misfit_before: float = 0.0
    history: list[list[float]] = field(default_factory=list)

    def record(self, misfit: float) -> None:
        """Note the misfit of a new residual."""
        self.misfit_before = self.misfit
        self.misfit = misfit
        if math.isfinite(misfit):
            self.history.append([self.iterations, misfit])

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Return the state with those of its fields that a mapping has, and defaults."""
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})
