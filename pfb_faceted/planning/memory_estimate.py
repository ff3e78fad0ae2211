"""Estimating each rank's peak memory and traffic."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Box, IndexArray
from pfb_faceted.parallel.assignment import SubcubeAssignment
from pfb_faceted.planning import machine
from pfb_faceted.settings import Budget

_INTERPRETER = 290e6
# Bytes that last the whole solve. Those of the tile are stated by the terms of the objective.
_PER_VISIBILITY = 48
_PER_UNSOLVED_VISIBILITY = {"predict": 24, "image": 36}
_PER_ROW = 52
_PER_CELL = 64
# With patches, a cell of the whole image has only its residual and its weights.
_PER_SPARSE_CELL = 20
# A voxel of an own band has a copy of the model, and either that of the last residual or, with
# patches, the residual image.
_PER_OWN_VOXEL = 8
# With several ranks, a voxel of a tile has the model and the gradient, and each is copied to send.
_IN_TRANSIT = 8
# A cell's centroid and weight, which every rank of its band holds.
_PER_SHARED_CELL = 44
# Bytes that a thread needs while it works on one band, and those of the MFS sums.
_BUSY_PER_PIXEL = 70
_SPARSE_BUSY_PER_PIXEL = 36
_BUSY_PER_VISIBILITY = 14
_PER_BATCHED_VISIBILITY = 70
_PER_STREAMED_VISIBILITY = 134
_CELLS_PER_PIXEL = 2
# What is kept of Stokes I and of the finished images, as a share of its solve.
_OF_GUIDE = 0.3
# MUFFIN: the copies of the iterates, and the bytes of each in an own band and in a tile. The
# data, their weights and their probe are there once.
_COPIES = {"muffin": 1, "ada-pt": 6}
_PER_COPY = 58
_PER_TILE_COPY = 4
_PER_DATA_VOXEL = 50
_PER_MUFFIN_PIXEL = 38.0
# A run of a line cube: for each voxel its masks and the cubes in which the line is sought, and for
# each pixel the continuum and the tuning.
_PER_SEARCHED_VOXEL = 24
_PER_LINE_PIXEL = 100
# The sums of a cell while its band is reduced; its moments and its row when it is imaged.
_PER_SUMMED_CELL = 700
_PER_REDUCED_CELL = 346
# A chunk of an MS and its copies, which streamed visibilities do not outweigh.
_READING = 150e6
_LEAST_BATCH = 2**17
# Pixels that cross an edge in an update, for each along it: 14 of the image, and 49 of the
# approximations of the eight bases.
_BORDER_DEPTH = 63


@dataclass(frozen=True)
class Job:
    """What the ranks are to do.

    `task` is image, predict, reduce, fast, pdfb, lines, or for a whole cube muffin or ada-pt. With
    `is_sparse`, the diffuse cube is on patches, or the line in regions, and those are small.
    `pol` names the Stokes parameters, and `rows` counts those of the Measurement Sets.
    """

    task: str
    assignments: Sequence[SubcubeAssignment]
    counts: IndexArray
    is_reduced: bool = False
    is_sparse: bool = False
    pol: str = "I"
    rows: int = 0

    @property
    def can_stream(self) -> bool:
        """pdfb has a dual for each visibility, and needs them all in each iteration."""
        return self.task != "pdfb" and not self.is_reduced


@dataclass(frozen=True)
class Load:
    """What a rank holds, its peak bytes, and the most that it sends to update the priors.

    Attributes:
        batch: the visibilities that a thread takes at a time, if they are streamed.
        room: the bytes of cubes that may be in memory. The rest go to the scratch folder.
        spills: whether some are expected to.
    """

    subcubes: list[int]
    tile: Box
    bands: list[int]
    visibilities: int
    memory: int
    traffic: int
    batch: int | None
    room: int
    spills: bool


def load_of(rank: int, job: Job, nthreads: int, budget: float = np.inf) -> Load:
    """Return a rank's load.

    To keep to `budget` bytes it streams the visibilities, and then keeps cubes in files too.
    """
    shares = [
        _Share(assignment, rank, job) for assignment in job.assignments if rank in assignment.ranks
    ]
    visibilities = sum(share.visibilities.sum() for share in shares)
    of_rows = _PER_ROW * min(job.rows, visibilities) * (job.task != "predict")
    # The parameters are read together, and a solve needs I in any case.
    visibilities *= {"fast": len({"I", *job.pol}), "image": len(job.pol)}.get(job.task, 1)
    largest = max(shares, key=lambda share: share.working(nthreads) + share.cubes())
    # Q and U are solved together, beside the model of I.
    planes = 1 + (job.task == "fast") * (("QU" in job.pol) + _OF_GUIDE * (job.pol != "I"))
    cubes = planes * largest.cubes()
    busy = min(nthreads, len(largest.bands))
    most = largest.visibilities.max(initial=0)
    fixed = _INTERPRETER + planes * largest.working(nthreads) + cubes
    batch = None
    held = _PER_UNSOLVED_VISIBILITY.get(job.task, _PER_VISIBILITY)
    memory = fixed + of_rows + (held + _PER_REDUCED_CELL * job.is_reduced) * visibilities
    memory += busy * (
        _BUSY_PER_VISIBILITY * most + _PER_BATCHED_VISIBILITY * min(most, ColumnStorage.batch)
    )
    if memory > budget and job.can_stream and busy:
        each = busy * _PER_STREAMED_VISIBILITY
        fitting = int(np.clip((budget - fixed) / each, _LEAST_BATCH, ColumnStorage.batch))
        if (streamed := max(fixed + each * fitting, _INTERPRETER + _READING)) < memory:
            memory = streamed
            batch = fitting
    room = float(np.clip(budget - (memory - cubes), 0, 2**62))
    return Load(
        [share.assignment.index for share in shares],
        largest.tile,
        [band for share in shares for band in share.bands],
        int(visibilities),
        int(memory - max(cubes - room, 0)),
        largest.traffic(),
        batch,
        int(room),
        cubes > room,
    )


class _Share:
    """One rank's part of one sub-cube."""

    def __init__(self, assignment: SubcubeAssignment, rank: int, job: Job) -> None:
        self.task = job.task
        self.is_sparse = job.is_sparse
        self.assignment = assignment
        self.member = assignment.ranks.index(rank)
        last = assignment.tiles[-1]
        self.image = Box(0, last.bottom, 0, last.right)
        self.tile = (
            assignment.tiles[self.member]
            if self.member < len(assignment.tiles)
            else Box(0, 0, 0, 0)
        )
        pairs = [
            pair
            for pair in zip(assignment.bands, assignment.band_ranks, strict=True)
            if self.member in pair[1]
        ]
        self.bands = [band for band, _ in pairs]
        # The most ranks that share one of its bands.
        self.sharers = max((len(ranks) for _, ranks in pairs), default=1)
        self.visibilities = job.counts[self.bands] / self.sharers

    def working(self, nthreads: int) -> float:
        """Return the bytes, but for `cubes`, that stop growing with the visibilities."""
        pixels = self.image.size
        busy = min(nthreads, len(self.bands))
        cells = np.minimum(self.visibilities * self.sharers, _CELLS_PER_PIXEL * pixels)
        if self.task == "reduce":
            return float(busy * _PER_SUMMED_CELL * cells.max(initial=0) / _CELLS_PER_PIXEL)
        has_patches = self.is_sparse and self.task == "fast"
        total = float(busy * pixels * (_SPARSE_BUSY_PER_PIXEL if has_patches else _BUSY_PER_PIXEL))
        if self.task in ("image", "predict"):
            return total
        if self.task in _COPIES:
            copies = _COPIES[self.task]
            per_voxel = copies * (_PER_TILE_COPY + self._in_transit / 4)
            total += (per_voxel * len(self.assignment.bands) + _PER_MUFFIN_PIXEL) * self.tile.size
            total += (copies * _PER_COPY + _PER_DATA_VOXEL) * len(self.bands) * pixels
        if self.task == "lines":
            of_line = _PER_COPY + _PER_TILE_COPY + _PER_DATA_VOXEL
            per_voxel = _PER_SEARCHED_VOXEL if self.is_sparse else of_line
            total += (per_voxel * len(self.bands) + _PER_LINE_PIXEL) * pixels
        per_cell = _PER_SPARSE_CELL if self.is_sparse else _PER_CELL
        return total + float(cells.sum() * (_PER_SHARED_CELL + per_cell / self.sharers))

    def cubes(self) -> float:
        """Return the bytes of the HyperSARA solvers' cubes, which may be kept in files."""
        if self.task not in ("fast", "pdfb"):
            return 0.0
        own_voxels = len(self.bands) * self.image.size
        if self.is_sparse:
            return _PER_OWN_VOXEL * own_voxels
        of_bands, per_voxel, per_pixel = _hypersara_bytes()
        per_voxel += 2 * self._in_transit
        of_tile = (per_voxel * len(self.assignment.bands) + per_pixel) * self.tile.size
        return (_PER_OWN_VOXEL + of_bands) * own_voxels + of_tile

    @property
    def _in_transit(self) -> int:
        return _IN_TRANSIT * (len(self.assignment.ranks) > 1)

    def traffic(self) -> int:
        tile = self.tile
        image = self.image
        readers = sum(len(ranks) - (self.member in ranks) for ranks in self.assignment.band_ranks)
        planes = readers * tile.size + len(self.bands) * (image.size - tile.size)
        edges = tile.shape[1] * ((tile.top > 0) + (tile.bottom < image.bottom))
        edges += tile.shape[0] * ((tile.left > 0) + (tile.right < image.right))
        return 4 * (planes + _BORDER_DEPTH * edges * len(self.assignment.bands))


def _hypersara_bytes() -> tuple[float, float, float]:
    """Return the solve's bytes for a voxel of an own band, and a voxel and a pixel of a tile."""
    # Imported here, so that commands which solve nothing do not load the terms' kernels.
    from pfb_faceted.solvers.hypersara.priors import PRIORS
    from pfb_faceted.solvers.primal_dual import PrimalDual
    from pfb_faceted.terms.constraint import Constraint

    per_voxel = sum(prior.bytes_per_voxel for prior in PRIORS)
    per_pixel = Constraint.bytes_per_pixel + sum(prior.bytes_per_pixel for prior in PRIORS)
    return PrimalDual.bytes_per_voxel, per_voxel, per_pixel


def most_pixels(nband: int) -> float:
    """Return the pixels of the largest sparse image whose planes fit in half of this machine."""
    return machine.memory() / 2 / (_PER_OWN_VOXEL * nband + 2 * _SPARSE_BUSY_PER_PIXEL)


def budget_of(settings: Budget, ranks_on_node: int) -> float:
    """Return a rank's bytes. Some of the machine is left for the pages of streamed visibilities."""
    share = 0.9 * machine.memory() / ranks_on_node
    return min(1e9 * settings.max_memory, share) if settings.max_memory else share


def check_memory(job: Job, own: float, on_node: float, settings: Budget) -> None:
    """Refuse a run that cannot fit, given the bytes of this rank and of all on its machine."""
    remedy = "lower --nx, --ny or --nthreads, or use more nodes"
    if job.task in _COPIES:
        remedy = "take fewer bands or pixels, give both weights, or use more nodes"
    if job.task == "lines":
        remedy = "lower --nx, --ny or --nthreads, or start fewer ranks on each node"
    if job.task == "pdfb" and not job.is_reduced:
        remedy = f"pdfb cannot stream its visibilities, so reduce them first, {remedy}"
    if on_node > (available := machine.memory()):
        raise OptionError(
            f"This run needs about {on_node / 1e9:.1f} GB and the machine allows"
            f" {available / 1e9:.1f} GB; {remedy}."
        )
    if settings.max_memory and own > 1e9 * settings.max_memory:
        raise OptionError(
            f"A rank needs about {own / 1e9:.2f} GB, more than --max-memory; raise that, or"
            f" {remedy}."
        )
