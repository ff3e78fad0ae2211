"""The SARA dictionary Ψ over tiles: db1 to db8 and Dirac, scaled so that ΨΨ† = I.

Each tile computes its own part of the whole-image transform. Tiles exchange at most 15 pixels
at each level, where a single exchange for all four levels would need 225.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.transforms import wavelets
from pfb_faceted.parallel.halos import Halo, finish_all
from pfb_faceted.parallel.partition import Partition

BASIS_SCALE = (len(wavelets.WAVELETS) + 1) ** -0.5
# Rows of a task. A strip of the image stays in the cache while the eight bases pass over it.
_STRIP = 64


@dataclass(frozen=True)
class Stage:
    """One level of one basis on this rank's tile.

    Attributes:
        index: its position in `Dictionary.stages`.
        taps: the (2, m) filters.
        start: the (row, column) of the stage's input under the first tap of its first coefficient.
        source: the haloed input; None at the first level, which reads the image.
        halo: owns `output`; its tile is the box of this rank's coefficients.
        output: the haloed approximation, which the next level reads.
        coarse: its tile.
    """

    index: int
    taps: Float32Array
    start: tuple[int, int]
    source: Float32Array | None
    halo: Halo
    output: Float32Array
    coarse: Float32Array

    @property
    def detail_shape(self) -> tuple[int, int]:
        rows, columns = self.halo.tile.shape
        return rows, 3 * wavelets.padded(columns)


Visit = Callable[[Stage, Float32Array, tuple[int, int], slice], None]


class Dictionary:
    """Walks the levels of the eight wavelet bases; the Dirac basis is the tile times BASIS_SCALE.

    After `analyse`, the last approximations are in `coarsest`, where `synthesise` reads them.
    """

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.stages: list[Stage] = []
        self.scratch = wavelets.Scratch()
        for name in wavelets.WAVELETS:
            self._add_basis(name)
        self._levels = [self.stages[level :: wavelets.LEVELS] for level in range(wavelets.LEVELS)]
        self.coarsest = [stage.coarse for stage in self._levels[-1]]

    def _add_basis(self, name: str) -> None:
        partition = self.partition
        tiles = partition.tiles
        image = partition.image
        haloed = partition.halo.haloed
        source = None
        for level in range(wavelets.LEVELS):
            taps = wavelets.filter_taps(name, BASIS_SCALE if level == 0 else 1.0)
            length = taps.shape[1]
            tiles = [wavelets.coefficient_box(tile, image, length) for tile in tiles]
            image = wavelets.coefficient_box(image, image, length)
            halo = Halo(partition.tile_comm, tiles, [wavelets.haloed_box(t, length) for t in tiles])
            output = partition.zeros(partition.nband, *halo.haloed.shape)
            start = _first_tap(halo.tile, haloed, length)
            self.stages.append(
                Stage(len(self.stages), taps, start, source, halo, output, halo.interior(output))
            )
            source = output
            haloed = halo.haloed

    def analyse(self, haloed: Float32Array, visit: Visit) -> None:
        """Go down the levels of a (band, y, x) haloed tile whose halo is filled.

        `visit(stage, input, start, rows)` must analyse those rows into `stage.coarse`. It takes
        the details while they are in the cache.
        """

        def run(task: tuple[Stage, tuple[int, int]]) -> None:
            stage, (first, last) = task
            start = (stage.start[0] + 2 * first, stage.start[1])
            visit(
                stage, haloed if stage.source is None else stage.source, start, slice(first, last)
            )

        for level in self._levels:
            tasks = [
                (stage, rows)
                for stage in level
                if stage.halo.tile.size
                for rows in strips(stage.halo.tile.shape[0], _STRIP)
            ]
            self.partition.threads.map(run, sorted(tasks, key=lambda task: task[1][0]))
            if level is not self._levels[-1]:
                finish_all(stage.halo.exchange(stage.output) for stage in level)

    def synthesise(self, details: Sequence[Float32Array], haloed: Float32Array) -> None:
        """Add the image of each stage's details and of `coarsest` to a tile and its halo."""
        threads = self.partition.threads
        for depth in range(wavelets.LEVELS - 1, 0, -1):
            tasks = [
                partial(self._expand, stage, details[stage.index], stage.source, rows, add=False)
                for stage in self._levels[depth]
                if stage.source is not None
                for rows in strips(stage.source.shape[1], 4 * _STRIP)
            ]
            threads.map(lambda task: task(), tasks)
            finish_all(stage.halo.accumulate(stage.output) for stage in self._levels[depth - 1])

        def finish(rows: tuple[int, int]) -> None:
            for stage in self._levels[0]:
                self._expand(stage, details[stage.index], haloed, rows, add=True)

        threads.map(finish, strips(haloed.shape[1], _STRIP))

    def _expand(
        self,
        stage: Stage,
        details: Float32Array,
        target: Float32Array,
        rows: tuple[int, int],
        *,
        add: bool,
    ) -> None:
        strip = target[:, slice(*rows)]
        if stage.halo.tile.size:
            start = (stage.start[0] - rows[0], stage.start[1])
            scratch = self.scratch.lines(("up", stage.index), target)
            wavelets.synthesise(strip, stage.taps, start, stage.coarse, details, scratch, add)
        elif not add:
            strip[...] = 0


def _first_tap(coefficients: Box, haloed: Box, length: int) -> tuple[int, int]:
    reach = length - 2
    return 2 * coefficients.top - reach - haloed.top, 2 * coefficients.left - reach - haloed.left
