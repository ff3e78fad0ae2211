"""Writing the images of a run, band by band."""

import logging
import threading
from collections.abc import Callable, Iterable
from dataclasses import astuple
from typing import Any

import numpy as np

from pfb_faceted.core.channels import TOLERATED_SHIFT
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import ARCSEC, Float32Array, Float64Array, thin_bands
from pfb_faceted.core.planes import add_scaled
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import (
    CELESTIAL_FRAMES,
    add_beam,
    add_weight,
    add_wsclean_weights,
)
from pfb_faceted.io.images.fits_writer import CubeFile, write_plane
from pfb_faceted.io.images.sky_model import plane_checksum
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam, fit_beam
from pfb_faceted.pipeline.band_images import BLOCK_COLUMNS, DRAWN_COLUMNS, BandFacts, BandImages
from pfb_faceted.pipeline.band_term_rows import PlaneTerms
from pfb_faceted.pipeline.image_names import (
    LINE_KINDS,
    band_label,
    line_suffix,
    names_of,
    slope_suffix,
    unit_of,
)
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import DirtySettings
from pfb_faceted.solvers.constants import WAKING
from pfb_faceted.solvers.problem import REPORT, is_large

log = logging.getLogger(__name__)

_FIGURES = ("frequency", "peak", "rms", "flux")


def _rms(plane: Float32Array) -> float:
    """Return that of the pixels of a (y, x) plane that are not blank."""
    squares = sum(np.nansum(np.square(row, dtype=float)) for row in np.array_split(plane, 64))
    return float(np.sqrt(squares / np.count_nonzero(~np.isnan(plane))))


def _figures(planes: dict[str, Float32Array], frequency: float) -> Float64Array:
    """Return the `_FIGURES` of some restored planes or, without a model, of the dirty image."""
    image = planes.get("image", planes["dirty"])
    lowest = np.fmin.reduce(image, axis=None, initial=0)
    highest = np.fmax.reduce(image, axis=None, initial=0)
    flux = planes["model"].sum(dtype=np.float64) if "model" in planes else 0.0
    rms = _rms(planes.get("residual", image))
    return np.array([frequency, max(highest, lowest, key=abs), rms, flux], float)


def _source_left(planes: dict[str, Float32Array]) -> float:
    """Return the highest clear peak of a residual over its rms, or zero if it has none.

    Where the model holds most of the restored image, a peak is only an error of a fitted source.
    """
    if "residual" not in planes:
        return 0.0
    residual = planes["residual"]
    rms = _rms(residual)
    clear = np.nonzero((residual > WAKING * rms) | (residual < -WAKING * rms))
    peaks = np.abs(residual[clear])
    peaks = peaks[2 * peaks > np.abs(planes["image"][clear])]
    return float(peaks.max() / rms) if len(peaks) else 0.0


def beam_corrected(
    image: Float32Array, primary: Float32Array, cut: float
) -> dict[str, Float32Array]:
    """Return an apparent image and the true one, both blank where the primary beam is weak.

    Args:
        image: the (y, x) float32 apparent image, in Jy/beam.
        primary: the (y, x) float32 primary beam.
        cut: the least value of the primary beam at which a pixel is kept.

    Returns:
        The two images, under the kinds "image" and "image-pb".
    """
    primary = np.where((primary >= cut) & (primary > 0), primary, np.float32(np.nan))
    # Adding zero times the beam copies its NaNs.
    return {"image": image + 0 * primary, "image-pb": image / primary}


class ImageWriter:
    """Writes each band's images as it is added, and sums them for the MFS images.

    The MFS images weigh a band by its `mfs_weight`. The root rank of a band
    communicator writes that band's files and its planes of the cubes, and the first of those ranks
    writes all else.

    Args:
        plan: gives the grid, the bands and the FITS coordinates.
        outputs: where the files are staged.
        kinds: the kinds of image to write, such as "dirty" and "psf".
        comm: the communicator of all ranks.
        settings: give the restoring beam, the cut in the primary beam and all the parameters.
        stokes: the Stokes parameter.

    Attributes:
        model_without_data: gives the (y, x) model and slope of a band without data.
        terms: what the images lack, in each band that this rank has added.
        model_checksum: this rank's share of `SkyModel.pixel_checksum`.
    """

    def __init__(
        self,
        plan: Plan,
        outputs: Outputs,
        kinds: tuple[str, ...],
        comm: Communicator,
        settings: DirtySettings,
        stokes: str,
    ) -> None:
        pol = settings.pol
        self.stokes = stokes
        self._names = names_of(kinds, stokes, pol)
        self._is_first = stokes == pol[0]
        self.plan = plan
        self.outputs = outputs
        self.kinds = kinds
        self.comm = comm
        self.coordinates = plan.coordinates
        self._settings = settings
        self.model_without_data: Callable[[int], tuple[Float32Array, Float32Array]] | None = None
        self.terms: dict[int, PlaneTerms] = {}
        self.model_checksum = 0
        system = self.coordinates.centre.frame
        if self._is_first and system not in CELESTIAL_FRAMES:
            log.warning("The phase centre is in %s, which FITS cannot name.", system)
        self.facts = [BandFacts() for _ in range(len(plan.bands))]
        # Restored images are not summed: the MFS ones are restored from the summed model and
        # residual. With a primary beam, that takes the apparent model.
        summed = ["apparent" if kind == "image-pb" else kind for kind in kinds if kind != "image"]
        # These are a large image's peak of memory, and single precision is good to a millionth.
        precision = np.float32 if is_large(plan.grid.shape) else np.float64
        self._sums = {kind: np.zeros(plan.grid.shape, precision) for kind in summed}
        # The weight of this rank's first band, in units of which the sums stay within range.
        self._weight_unit = 0.0
        self._left_in_mfs = 0.0
        # The `_FIGURES` of the MFS image, on the rank that has written it.
        self._figures = np.zeros(len(_FIGURES))
        # The rows of `BandImages.blocks`, each preceded by the index of its band.
        self._blocks = [np.zeros((0, 1 + BLOCK_COLUMNS))]
        # The rows of `BandImages.drawn`, with their fluxes times the bands' MFS weights.
        self._drawn = [np.zeros((0, DRAWN_COLUMNS))]
        self._lock = threading.Lock()
        self._cubes = {
            kind: CubeFile(
                outputs.staged(f"-cube{name}.fits"), self.coordinates, plan.bands, unit_of(kind)
            )
            for kind, name in self._names.items()
        }
        if slope_suffix(stokes, pol) in outputs.suffixes:
            path = outputs.staged(slope_suffix(stokes, pol))
            self._cubes["slope"] = CubeFile(path, self.coordinates, plan.bands, unit_of("model"))
        self._line_kinds = [kind for kind in LINE_KINDS if line_suffix(kind) in outputs.suffixes]
        for kind in self._line_kinds:
            path = outputs.staged(line_suffix(kind))
            self._cubes[f"line-{kind}"] = CubeFile(
                path, self.coordinates, plan.bands, unit_of(kind)
            )
        if comm.is_root:
            for cube in self._cubes.values():
                cube.create()
        comm.barrier()

    def add(self, band: int, images: BandImages) -> None:
        """Restore and write one band's images. Threads may add different bands at once."""
        planes = images.planes
        facts = images.facts
        self.facts[band] = facts
        beam = self._beam_of(planes["psf"])
        facts.major = beam.major
        facts.minor = beam.minor
        facts.angle = beam.angle
        if "model" in planes:
            residual = planes["residual"]
            facts.flux = float(planes["model"].sum(dtype=np.float64))
            facts.residual_rms = _rms(residual)
            facts.residual_peak = float(max(np.nanmax(residual), -np.nanmin(residual)))
            self._blocks.append(np.insert(images.blocks, 0, band, axis=1))
        with self._lock:
            self._weight_unit = self._weight_unit or facts.mfs_weight
            for kind, plane in planes.items():
                add_scaled(self._sums[kind], facts.mfs_weight / self._weight_unit, plane)
        self._drawn.append(images.drawn * ([1] * (DRAWN_COLUMNS - 1) + [facts.mfs_weight]))
        restored = self._restored(planes, beam, images.drawn)
        facts.source_left = _source_left(restored)
        if len(self.facts) == 1:
            self._figures = _figures(restored, self.plan.bands.centre[0])
        self._write_band(band, restored, beam)
        if images.slope is not None:
            self._cubes["slope"].write(band, images.slope)
        if images.terms:
            self.terms[band] = images.terms
        if images.line:
            self._write_line(band, self._restored(planes | images.line, beam, images.drawn[:0]))

    def _write_line(self, band: int, planes: dict[str, Float32Array]) -> None:
        for kind in self._line_kinds:
            self._cubes[f"line-{kind}"].write(band, planes[kind])

    def write_ends_within(self, bands: range) -> None:
        """Free the memory that the cubes hold for neighbouring bands, which this rank has added."""
        for cube in self._cubes.values():
            cube.write_ends(bands)

    def finish(self) -> RestoringBeam:
        """Write the remaining files, and return the MFS restoring beam. All ranks must call it."""
        rows = self.comm.sum([astuple(facts) for facts in self.facts]).tolist()
        self.facts = [BandFacts(*row) for row in rows]
        own = np.vstack(self._blocks)
        self._blocks = [self.comm.concatenate(own.ravel()).reshape(-1, own.shape[1])]
        data = "data" if self.stokes == "I" else f"data in {self.stokes}"
        for band in [band for band, facts in enumerate(self.facts) if not facts.weight]:
            log.warning(
                "Band %d has no usable %s; its model is %s and its images blank.",
                band,
                data,
                "fitted" if self.model_without_data else "zero",
            )
        if self._is_first and (thin := thin_bands([facts.weight for facts in self.facts])):
            log.warning(
                "Band %s has under a fifth of the usual weight, so its images are noisier and its"
                " beam may differ.",
                as_ranges(thin),
            )
        errors = self.plan.bands.axis_errors()
        if self._is_first and errors.max() > TOLERATED_SHIFT:
            log.warning(
                "The bands are unevenly spaced, so the cubes' FREQ axis misstates band %d by %.2g"
                " of its width; their FREQUENCIES table and the bands' own files are right.",
                errors.argmax(),
                errors.max(),
            )
        # Only ranks with a band hold any of the sums, so the others never hold a whole image.
        has_band = self._weight_unit > 0
        writers = self.comm.split(int(has_band))
        beam = np.zeros(3)
        if has_band:
            for rank in range(writers.size):
                for cube in self._cubes.values() if rank == writers.rank else ():
                    cube.write_ends()
                writers.barrier()
            planes = {kind: writers.sum_image(self._mean_of(kind)) for kind in list(self._sums)}
            drawn = writers.concatenate(np.vstack(self._drawn).ravel()).reshape(-1, DRAWN_COLUMNS)
            drawn[:, -1] /= sum(facts.mfs_weight for facts in self.facts)
            if writers.is_root:
                beam[:] = astuple(self._beam_of(planes["psf"]))
                self._write_rest(planes, RestoringBeam(*beam.tolist()), drawn)
        self._left_in_mfs = float(self.comm.sum(self._left_in_mfs))
        self._figures = self.comm.sum(self._figures)
        return RestoringBeam(*self.comm.sum(beam).tolist())

    def source_left(self, bands: Iterable[int]) -> float:
        """Return `BandFacts.source_left` of some bands or of the MFS image, after `finish`."""
        return max([self._left_in_mfs, *(self.facts[band].source_left for band in bands)])

    def _mean_of(self, kind: str) -> Float32Array:
        """Give up a sum, as this rank's (y, x) share of the MFS image."""
        total = self._sums.pop(kind)
        total *= self._weight_unit / sum(facts.mfs_weight for facts in self.facts)
        return total.astype(np.float32, copy=False)

    def _write_rest(
        self, planes: dict[str, Float32Array], beam: RestoringBeam, drawn: Float64Array
    ) -> None:
        """Write the MFS images, the blank bands and the cubes' headers."""
        grid, bands = self.plan.grid, self.plan.bands
        weights = np.array([facts.weight for facts in self.facts])
        if len(bands) > 1:
            span = np.ptp([bands.centre - bands.width / 2, bands.centre + bands.width / 2])
            centre = float(np.average(bands.centre, weights=weights))
            if self._settings.like_wsclean:
                centre = bands.span[0]
            restored = self._restored(planes, beam, drawn)
            self._left_in_mfs = _source_left(restored)
            self._figures = _figures(restored, centre)
            self._write_planes("-MFS", restored, beam, centre, float(span), self.facts)
        for band in np.flatnonzero(weights == 0).tolist():
            blanks = {
                kind: np.full(grid.shape, 0 if kind == "model" else np.nan, np.float32)
                for kind in self.kinds
            }
            if self.model_without_data:
                blanks["model"], slope = self.model_without_data(band)
                self._cubes["slope"].write(band, slope)
            self._write_band(band, blanks, beam)
            self._write_line(band, blanks)
        for cube in self._cubes.values():
            cube.finish([facts.beam or beam for facts in self.facts], beam, weights.tolist())

    def describe(self, band: int) -> dict[str, Any]:
        """Return a band's entry in the summary."""
        facts = self.facts[band]
        bands = self.plan.bands
        entry: dict[str, Any] = {
            "frequency": float(bands.centre[band]),
            "width": float(bands.width[band]),
            "samples": int(facts.visibilities),
            "beam": describe_beam(facts.beam) if facts.beam else None,
        }
        if "model" in self.kinds:
            entry["flux"] = facts.flux
            for name in ("reduced_chi_square", "residual_rms", "residual_peak"):
                entry[name] = getattr(facts, name) if facts.visibilities else None
            all_blocks = self._blocks[0]  # `finish` has gathered them into one array.
            band_of_block = all_blocks[:, 0]
            entry["blocks"] = [
                self.plan.data_source.describe_block(int(key))
                | {"samples": int(count), **dict(zip(REPORT, report, strict=True))}
                for _, key, count, *report in all_blocks[band_of_block == band].tolist()
            ]
        return entry

    def describe_image(self) -> dict[str, Any]:
        """Return the summary's entry for the MFS image, after `finish`."""
        entry: dict[str, Any] = dict(zip(_FIGURES, self._figures.tolist(), strict=True))
        if "model" not in self.kinds:
            del entry["flux"]
            return entry
        weights, noises = np.transpose([(each.mfs_weight, each.noise) for each in self.facts])
        noise = float(np.linalg.norm(weights / weights.sum() * noises))
        return entry | {"expected_noise": noise or None}

    def _beam_of(self, psf: Float32Array) -> RestoringBeam:
        settings = self._settings
        if not settings.restoring_beam:
            rules = {"is_circular": settings.circular_beam, "with_sidelobes": settings.like_wsclean}
            return fit_beam(psf, self.plan.grid.cell, **rules)
        return RestoringBeam.given(*settings.restoring_beam)

    def _restored(
        self, planes: dict[str, Float32Array], beam: RestoringBeam, drawn: Float64Array
    ) -> dict[str, Float32Array]:
        if "model" not in planes:
            return planes
        # Imported only here, after the input's checks, because that loads a kernel.
        from pfb_faceted.solvers.components.restoring import restored

        model = planes.get("apparent", planes["model"])
        image = restored(model, drawn, beam, self.plan.grid.cell, _rms(planes["residual"]))
        image += planes["residual"]
        if "beam" not in planes:
            return planes | {"image": image}
        planes = planes | beam_corrected(image, planes["beam"], self._settings.beam_cut)
        return {kind: planes[kind] for kind in self.kinds}

    def _write_band(self, band: int, planes: dict[str, Float32Array], beam: RestoringBeam) -> None:
        bands = self.plan.bands
        label = band_label(band, len(bands))
        facts = [self.facts[band]]
        self._write_planes(label, planes, beam, bands.centre[band], bands.width[band], facts)
        for kind in self._names:
            self._cubes[kind].write(band, planes[kind])
        checksum = plane_checksum(planes["model"], band) if "model" in planes else 0
        with self._lock:
            self.model_checksum += checksum

    def _write_planes(
        self,
        label: str,
        planes: dict[str, Float32Array],
        beam: RestoringBeam,
        frequency: float,
        width: float,
        facts: list[BandFacts],
    ) -> None:
        header = self.coordinates.header("Jy/beam", frequency, width)
        weight = sum(each.weight for each in facts)
        add_weight(header, weight)
        if self._settings.like_wsclean:
            add_beam(header, beam)
            imaging_weight = sum(each.imaging_weight for each in facts)
            visibilities = sum(each.visibilities for each in facts)
            is_uniform = self._settings.weighting == "uniform"
            add_wsclean_weights(header, weight, imaging_weight, visibilities, is_uniform=is_uniform)
        # Making a header takes longer than writing a small image, so one serves all the kinds.
        for kind in sorted(self._names, key=lambda each: unit_of(each) == "Jy/beam"):
            header["BUNIT"] = unit_of(kind)
            if unit_of(kind) == "Jy/beam" and "BMAJ" not in header:
                add_beam(header, beam)
            write_plane(
                self.outputs.staged(f"{label}{self._names[kind]}.fits"), planes[kind], header
            )


def describe_beam(beam: RestoringBeam) -> dict[str, float]:
    """Return a restoring beam's entry in the summary."""
    return {
        "major_arcsec": beam.major / ARCSEC,
        "minor_arcsec": beam.minor / ARCSEC,
        "angle_deg": float(np.degrees(beam.angle)),
    }
