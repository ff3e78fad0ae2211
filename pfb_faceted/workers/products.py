"""Making and writing the images of a run, band by band."""

import logging
import threading
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from pfb_faceted.geometry import ARCSEC, Single
from pfb_faceted.io.fits_header import CELESTIAL_FRAMES, add_beam
from pfb_faceted.io.fits_images import CubeFile, write_image
from pfb_faceted.io.staging import Outputs
from pfb_faceted.operators.beam import Beam, convolve, fit_beam
from pfb_faceted.operators.exact import gridder_of
from pfb_faceted.operators.gridder import ACCURACY, Gridder, accuracy_for
from pfb_faceted.operators.weighting import Weighting, imaging_weights
from pfb_faceted.samples import Samples
from pfb_faceted.solvers.problem import REPORT, BandResult
from pfb_faceted.team import Team
from pfb_faceted.workers.plan import Plan

log = logging.getLogger(__name__)

# Of the dirty image and PSF beside a model, and of the residual image, each over its own rms.
_IMAGE_ACCURACY, _RESIDUAL_ACCURACY = 1e-4, 1e-3

DIRTY_KINDS = ("dirty", "psf")
ALL_KINDS = ("model", "image", "residual", *DIRTY_KINDS)


def image_suffixes(nband: int, kinds: tuple[str, ...]) -> list[str]:
    """Return the endings of a run's FITS files, which follow WSClean's."""
    labels = [_label(band, nband) for band in range(nband)] + ["-MFS"] * (nband > 1) + ["-cube"]
    return [f"{label}-{kind}.fits" for label in labels for kind in kinds]


def _label(band: int, nband: int) -> str:
    return f"-{band:04}" if nband > 1 else ""


def _unit(kind: str) -> str:
    return "Jy/pixel" if kind == "model" else "Jy/beam"


@dataclass
class BandFacts:
    """What the summary says of a band; all zero for one without data."""

    samples: float = 0.0
    weight: float = 0.0
    flux: float = 0.0
    reduced_chi_square: float = 0.0
    residual_rms: float = 0.0
    residual_peak: float = 0.0
    major: float = 0.0
    minor: float = 0.0
    angle: float = 0.0

    @property
    def beam(self) -> Beam | None:
        return Beam(self.major, self.minor, self.angle) if self.samples else None


class Products:
    """Writes each band's images as it is added, and sums them for the MFS images.

    The MFS images weigh a band by the sum of its natural weights. The first rank of a band's crew
    writes its files and its planes of the cubes, and rank 0 all else.
    """

    def __init__(
        self, plan: Plan, outputs: Outputs, weighting: Weighting, kinds: tuple[str, ...], team: Team
    ) -> None:
        self.plan, self.outputs, self.weighting, self.kinds = plan, outputs, weighting, kinds
        self.team = team
        self.frame = plan.frame
        if (system := self.frame.centre.frame) not in CELESTIAL_FRAMES:
            log.warning("The phase centre is in %s, which FITS cannot name.", system)
        self.facts = [BandFacts() for _ in range(len(plan.bands))]
        self._sums = {kind: np.zeros(plan.grid.shape) for kind in kinds if kind != "image"}
        # Rows of a band, a key, a number of samples and `Misfit.report`.
        self._blocks = [np.zeros((0, 3 + len(REPORT)))]
        self._lock = threading.Lock()
        self._cubes = {
            kind: CubeFile(
                outputs.staged(f"-cube-{kind}.fits"), self.frame, plan.bands, _unit(kind)
            )
            for kind in kinds
        }
        for cube in self._cubes.values() if team.leads else ():
            cube.create()
        team.barrier()

    def add(self, band: int, samples: Samples, fit: BandResult | None, nthreads: int) -> None:
        """Image one band with its crew; threads may add different bands at once."""
        if not samples.count:
            return
        grid, crew, unit = self.plan.grid, samples.crew, np.float32(samples.unit)
        gridder = Gridder(
            grid, samples.uvw, _IMAGE_ACCURACY if fit else ACCURACY, nthreads, samples.store
        )
        natural = fit.weight if fit else samples.weight
        weights = imaging_weights(samples, natural, grid, self.weighting)
        facts = BandFacts(samples.count, samples.weight_unit * samples.total(natural.__getitem__))
        planes = {"dirty": unit * gridder.image(lambda at: weights[at] * samples.vis[at])}
        planes["psf"] = gridder.image(weights.__getitem__)
        if fit:
            noise = np.sum(fit.report[:, :2] ** 2, axis=1) @ samples.blocks.counts / samples.count
            signal = samples.chi_square(samples.vis, natural) * samples.weight_unit / facts.weight
            exact = gridder_of(grid, samples, nthreads)
            exact.accuracy, gridder.accuracy = accuracy_for(noise / 100, signal), _RESIDUAL_ACCURACY
            residual = exact.residual(samples.vis, fit.model)
            planes["residual"] = unit * gridder.image(lambda at: weights[at] * residual[at])
            scale = samples.weight_unit * samples.unit**2 / (2 * samples.count)
            facts.reduced_chi_square = scale * samples.chi_square(residual)
        planes = {kind: crew.sum_image(plane) for kind, plane in planes.items()}
        if not crew.leads:
            return
        beam = fit_beam(planes["psf"], grid.cell)
        facts.major, facts.minor, facts.angle = astuple(beam)
        self.facts[band] = facts
        if fit:
            planes["model"] = unit * fit.model
            facts.flux = float(planes["model"].sum(dtype=np.float64))
            report = fit.report * [samples.unit, samples.unit, 1]
            columns = [np.full(len(report), band), samples.blocks.keys, samples.blocks.counts]
            self._blocks.append(np.column_stack([*columns, report]))
            facts.residual_rms = float(np.sqrt(np.mean(np.square(planes["residual"], dtype=float))))
            facts.residual_peak = float(np.abs(planes["residual"]).max())
        with self._lock:
            for kind, plane in planes.items():
                self._sums[kind] += facts.weight * plane.astype(np.float64)
        self._write_band(band, self._restored(planes, beam), beam)

    def finish(self) -> Beam:
        """Share all bands' facts, write what is left, and return the MFS beam."""
        rows = self.team.sum([astuple(facts) for facts in self.facts]).tolist()
        self.facts = [BandFacts(*row) for row in rows]
        own = np.vstack(self._blocks)
        self._blocks = [self.team.concatenate(own.ravel()).reshape(-1, own.shape[1])]
        weight = sum(facts.weight for facts in self.facts)
        planes = {
            kind: (self.team.sum(self._sums.pop(kind)) / weight).astype(np.float32)
            for kind in list(self._sums)
        }
        beam = fit_beam(planes["psf"], self.plan.grid.cell)
        if self.team.leads:
            self._write_rest(planes, beam)
        return beam

    def _write_rest(self, planes: dict[str, Single], beam: Beam) -> None:
        """Write the MFS images, the blank bands and the cubes' headers."""
        grid, bands = self.plan.grid, self.plan.bands
        weights = np.array([facts.weight for facts in self.facts])
        if len(bands) > 1:
            span = np.ptp([bands.centre - bands.width / 2, bands.centre + bands.width / 2])
            axis = float(np.average(bands.centre, weights=weights)), float(span)
            self._write_planes("-MFS", self._restored(planes, beam), beam, axis)
        for band in np.flatnonzero(weights == 0).tolist():
            log.warning("Band %d has no usable data; its model is zero and its images blank.", band)
            blanks = {
                k: np.full(grid.shape, 0 if k == "model" else np.nan, "f4") for k in self.kinds
            }
            self._write_band(band, blanks, beam)
        for cube in self._cubes.values():
            cube.finish([facts.beam or beam for facts in self.facts], beam)

    def describe(self, band: int) -> dict[str, Any]:
        """Return a band's entry in the summary."""
        facts, bands = self.facts[band], self.plan.bands
        entry: dict[str, Any] = {
            "frequency": float(bands.centre[band]),
            "width": float(bands.width[band]),
            "samples": int(facts.samples),
            "beam": describe_beam(facts.beam) if facts.beam else None,
        }
        if "model" in self.kinds:
            entry["flux"] = facts.flux
            for name in ("reduced_chi_square", "residual_rms", "residual_peak"):
                entry[name] = getattr(facts, name) if facts.samples else None
            entry["blocks"] = [
                self.plan.supply.describe_block(int(key))
                | {"samples": int(count), **dict(zip(REPORT, report, strict=True))}
                for _, key, count, *report in self._blocks[0][
                    self._blocks[0][:, 0] == band
                ].tolist()
            ]
        return entry

    def _restored(self, planes: dict[str, Single], beam: Beam) -> dict[str, Single]:
        if "model" not in planes:
            return planes
        smooth = convolve(planes["model"], beam, self.plan.grid.cell)
        return planes | {"image": smooth + planes["residual"]}

    def _write_band(self, band: int, planes: dict[str, Single], beam: Beam) -> None:
        bands = self.plan.bands
        self._write_planes(
            _label(band, len(bands)), planes, beam, (bands.centre[band], bands.width[band])
        )
        for kind, plane in planes.items():
            self._cubes[kind].write(band, plane)

    def _write_planes(
        self, label: str, planes: dict[str, Single], beam: Beam, axis: tuple[float, float]
    ) -> None:
        for kind, plane in planes.items():
            header = self.frame.header(_unit(kind), *axis)
            if kind != "model":
                add_beam(header, beam)
            write_image(self.outputs.staged(f"{label}-{kind}.fits"), plane, header)


def describe_beam(beam: Beam) -> dict[str, float]:
    return {
        "major_arcsec": beam.major / ARCSEC,
        "minor_arcsec": beam.minor / ARCSEC,
        "angle_deg": float(np.degrees(beam.angle)),
    }
