"""How each solve of a run went: a chart of its χ², and a table of that chart's last points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.report.charts import new_chart
from pfb_faceted.report.result import ending_text

# A longer legend would hide the curves.
_MOST_LABELS = 8


@dataclass(frozen=True)
class Solve:
    """That of one sub-cube, in the Stokes parameters that were solved together.

    Attributes:
        history: the iteration and the misfit of each residual.
    """

    stokes: str
    bands: str
    ending: str
    history: list[list[float]]

    @property
    def misfit(self) -> str:
        return f"{self.history[-1][1]:.4g}"


def solves_of(summary: Mapping[str, Any]) -> list[Solve]:
    """Return those whose history a summary holds."""
    solves: list[Solve] = []
    first = summary["settings"].get("correlation") or "I"
    for each in summary.get("subcubes", []) + summary.get("polarised_subcubes", []):
        bands, history = as_ranges(each["bands"]), each.get("history")
        solve = Solve(each.get("stokes", first), bands, ending_text(each), history)
        if solves and replace(solve, stokes=solves[-1].stokes) == solves[-1]:
            solves[-1] = replace(solve, stokes=f"{solves[-1].stokes} and {solve.stokes}")
        elif history:
            solves.append(solve)
    return solves


def solve_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Return a heading, and a row for each curve of `convergence`."""
    rows = [["Stokes", "Band", "Ending", "At iteration", _measure(summary)]]
    for each in solves_of(summary):
        iteration = f"{each.history[-1][0]:,.0f}"
        rows.append([each.stokes, each.bands, each.ending, iteration, each.misfit])
    return rows if "stokes" in summary else [row[1:] for row in rows]


def convergence(summary: Mapping[str, Any]) -> Figure:
    """Draw each solve's misfit against the iteration, with its last value in the legend."""
    figure, axes = new_chart(xlabel="Iteration", ylabel=_measure(summary))
    solves = solves_of(summary)
    for each in solves:
        stokes = f"{each.stokes}, " * ("stokes" in summary)
        label = f"{stokes}band {each.bands}: ends at {each.misfit}"
        axes.plot(*np.transpose(each.history), ".-", label=label[0].upper() + label[1:])
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.ticklabel_format(useOffset=False)
    if axes.dataLim.ymax > 10 * axes.dataLim.ymin > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(LogFormatter())
    if len(solves) <= _MOST_LABELS:
        axes.legend()
    return figure


def _measure(summary: Mapping[str, Any]) -> str:
    is_bounded = summary["settings"].get("solver") == "pdfb"
    return "Misfit over its bound" if is_bounded else "χ² over the noise's"
