"""The solves of `LineSolver`, and the tuning of their weights."""

from dataclasses import dataclass, replace
from typing import Any

from pfb_faceted.pipeline.driver import Driver
from pfb_faceted.pipeline.fit import Beginning
from pfb_faceted.pipeline.lines.cube import HeldBands
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.solvers.lines.solver import LineOptions, LineSolver, LineState


@dataclass
class Solves:
    """What the solves of a line cube share: the driver, and the user's choices."""

    driver: Driver
    options: LineOptions

    def solve(self, name: str, held: HeldBands, options: LineOptions, tell: Progress) -> LineSolver:
        """Return the finished solver of some bands, whose checkpoint has that name."""

        def build(beginning: Beginning) -> LineSolver:
            state = LineState.from_stored(beginning.state)
            data = held.partition, held.channels, held.unit, held.allowed
            return LineSolver(*data, options, state, beginning.fill)

        return self.driver.solve(name, held, held.digests, build, tell)

    def tune(self, held: HeldBands, tell: Progress) -> dict[str, Any]:
        """Run ADA-PT on a part of some bands.

        Returns:
            In Jy, the `weights`, the `noise` for which they hold, and the rows of
            `MuffinState.tuning`; or nothing, if the bands hold no line.
        """
        solver = self.solve("tuning", held, replace(self.options, tunes=True), tell)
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
