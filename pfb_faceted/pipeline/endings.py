"""How a run's solves have ended, for its log and its summary."""

import logging
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

from pfb_faceted.core.geometry import Box
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY
from pfb_faceted.solvers.state import SolverState

log = logging.getLogger(__name__)

# The pixels across a beam that sample it.
_SAMPLED = 2


class Endings:
    """One rank of each solve notes its ending.

    Attributes:
        signed: the bands, and the top, bottom, left and right, where positivity was lifted.
    """

    def __init__(self, run: ImagingRun) -> None:
        self._run = run
        self._own: list[dict[str, Any]] = []
        self.signed: list[tuple[list[int], Sequence[int]]] = []

    def note(
        self, state: SolverState, bands: Sequence[int], noise: list[float], **more: Any
    ) -> None:
        """Note a solve, with the noise of each of its bands in Jy/beam and its further entries."""
        keys = "converged", "diverged", "cycles", "iterations", "history"
        ending = {"stokes": "I", "bands": list(bands), "noise": noise}
        self._own.append(ending | {key: getattr(state, key) for key in keys} | more)

    def report(self) -> dict[str, Any]:
        """Warn of solves that fit badly, and return the summary's entries. Collective."""
        run = self._run
        endings = sorted(run.world.gather_lists(self._own), key=itemgetter("stokes", "bands"))
        for each in endings:
            left = self._source_left(each["stokes"], each["bands"])
            each["converged"] = each["converged"] and not (self._excess(each) or left)
        converged = all(each["converged"] for each in endings)
        are_limiting = self._tell_of_antennas(endings, has_converged=converged)
        if diverged := any(each["diverged"] for each in endings):
            log.warning(
                "The solve diverged, and the model is its best iterate; raise --regularisation."
            )
        elif not (converged or are_limiting):
            left = max(self._source_left(each, range(len(run.plan.bands))) for each in run.pol)
            _warn_of_ending(max(map(self._excess, endings)), left, self._causes())
        subcubes = [each for each in endings if each["stokes"] == "I"]
        facts = {"converged": converged, "diverged": diverged, "subcubes": subcubes}
        if polarised := endings[len(subcubes) :]:
            facts["polarised_subcubes"] = polarised
        signed = sorted(run.world.gather_lists(self.signed), key=itemgetter(0))
        return facts | {"signed": _tell_of_signs([(bands, Box(*box)) for bands, box in signed])}

    def _tell_of_antennas(self, endings: Sequence[dict[str, Any]], *, has_converged: bool) -> bool:
        """Warn if the errors of their gains are what limits a solve, and return whether they do."""
        limiting = [
            errors
            for each in endings
            if (errors := each.get("antenna_errors"))
            and errors["level"] ** 2 > max(NOISY, each["error_level"])
        ]
        if limiting:
            worst = max(limiting, key=itemgetter("level"))
            log.warning(
                "%s antennas' gains err by %.2g deg and %.2g %% in a scan, which keeps the model at"
                " %.0f times the thermal noise; %s.",
                "The" if has_converged else "The solve did not converge: the",
                worst["phase_deg"],
                100 * worst["amplitude"],
                worst["level"],
                "try another --interval"
                if self._run.command == "calibrate"
                else "calibrate removes such errors",
            )
        return bool(limiting)

    def _causes(self) -> str:
        """Return what may keep this run's model from fitting, besides the antennas' gains."""
        run = self._run
        bands = run.plan.bands
        writer = next(iter(run.writers.values()))
        narrowest = min(each.minor for each in writer.facts if each.visibilities)
        causes = {
            "pixels that are too coarse": narrowest < _SAMPLED * run.plan.grid.cell,
            "too few bands": (bands.width > DISAGREEMENT * bands.centre).any(),
            "too tight a mask": bool(getattr(run.settings, "mask", None)),
            "a variable source, or errors of the gains that differ by direction": True,
        }
        return ", ".join(cause for cause, is_possible in causes.items() if is_possible)

    def _source_left(self, stokes: str, bands: Iterable[int]) -> float:
        """A smooth model is meant to leave a line in some bands, so only their mean then tells."""
        run = self._run
        writer = run.writers[stokes if stokes in run.pol else run.pol[0]]
        return writer.source_left(() if run.smooth_models else bands)

    def _excess(self, ending: dict[str, Any]) -> float:
        """Return the rms of a solve's errors over the noise, or zero unless that is far above one.

        Errors that are alike along a baseline raise the image's noise more than they raise χ². The
        published solver's misfit is over its bounds, and says nothing of either.
        """
        misfit, level = ending.get("misfit", 0.0), ending.get("error_level", 1.0)
        is_far = max(misfit, level) > NOISY and self._run.task != "pdfb"
        return max(misfit**0.5, level) if is_far else 0.0


def _warn_of_ending(excess: float, source_left: float, causes: str) -> None:
    """Say why a solve is not called converged.

    Args:
        excess: the rms of its errors over the noise, if that is far above one; otherwise zero.
        source_left: as `ImageWriter.source_left`.
        causes: what may be behind either.
    """
    cause = ""
    if excess:
        cause = f": its residual stays {excess:.2g} times the noise, as with {causes}"
    elif source_left:
        cause = f": a source of {source_left:.0f} times the rms is left in the residual,"
        cause += f" as with {causes}"
    log.warning("The solve did not converge%s; look at the residual before using the model.", cause)


def _tell_of_signs(signed: Sequence[tuple[Sequence[int], Box]]) -> list[dict[str, Any]]:
    """Log the bands and boxes in which positivity was lifted, and return them for the summary."""
    if signed:
        middles = sorted({((b.left + b.right) // 2, (b.top + b.bottom) // 2) for _, b in signed})
        places = "; ".join(f"{x},{y}" for x, y in middles[:3])
        log.info(
            "The data demand negative flux around pixel %s%s, so positivity is lifted there in band"
            " %s; --positivity on would keep it.",
            places,
            f" and {len(middles) - 3} more" * (len(middles) > 3),
            as_ranges(band for bands, _ in signed for band in bands),
        )
    return [
        {"bands": as_ranges(bands), "rows": [box.top, box.bottom], "columns": [box.left, box.right]}
        for bands, box in signed
    ]
