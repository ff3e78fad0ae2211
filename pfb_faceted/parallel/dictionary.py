"""The SARA dictionary Ψ over tiles: db1 to db8 and Dirac, scaled so that ΨΨ† = I.

Each tile computes its own part of the whole-image transform. Tiles exchange at most 15 pixels
at each level, where a single exchange for all four levels would need 225.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from pfb_faceted.geometry import Box, Single
from pfb_faceted.operators import wavelets
from pfb_faceted.parallel.exchange import Borders, finish_all
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.threads import strips

BASIS_SCALE = (len(wavelets.WAVELETS) + 1) ** -0.5
# Rows of a task. A strip of the image stays in the cache while the eight bases pass over it.
_STRIP = 64


@dataclass(frozen=True)
class Stage:
    """One level of one basis on this rank's tile.

    Attributes:
        index: its place in `Dictionary.stages`.
        taps: the (2, m) filters.
        start: the (row, column) of the stage's input under the first tap of its first coefficient.
        source: the input frame; None at the first level, which reads the image.
        borders: owns `output`; its tile is the box of this rank's coefficients.
        output: the frame of the approximation, which the next level reads.
        coarse: its tile.
    """

    index: int
    taps: Single
    start: tuple[int, int]
    source: Single | None
    borders: Borders
    output: Single
    coarse: Single

    @property
    def detail_shape(self) -> tuple[int, int]:
        rows, columns = self.borders.tile.shape
        return rows, 3 * wavelets.padded(columns)


Visit = Callable[[Stage, Single, tuple[int, int], slice], None]


class Dictionary:
    """Walks the levels of the eight wavelet bases; the Dirac basis is the tile times BASIS_SCALE.

    After `analyse`, the last approximations are in `coarsest`, where `synthesise` reads them.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.stages: list[Stage] = []
        self.scratch = wavelets.Scratch()
        for name in wavelets.WAVELETS:
            self._add_basis(name)
        self._levels = [self.stages[level :: wavelets.LEVELS] for level in range(wavelets.LEVELS)]
        self.coarsest = [stage.coarse for stage in self._levels[-1]]

    def _add_basis(self, name: str) -> None:
        layout = self.layout
        tiles, image, frame = layout.tiles, layout.image, layout.borders.frame
        source = None
        for level in range(wavelets.LEVELS):
            taps = wavelets.filter_taps(name, BASIS_SCALE if level == 0 else 1.0)
            length = taps.shape[1]
            tiles = [wavelets.coefficient_box(tile, image, length) for tile in tiles]
            image = wavelets.coefficient_box(image, image, length)
            borders = Borders(
                layout.neighbours, tiles, [wavelets.frame_box(t, length) for t in tiles]
            )
            output = wavelets.aligned_zeros(layout.nband, *borders.frame.shape)
            start = _first_tap(borders.tile, frame, length)
            self.stages.append(
                Stage(len(self.stages), taps, start, source, borders, output, borders.core(output))
            )
            source, frame = output, borders.frame

    def analyse(self, frame: Single, visit: Visit) -> None:
        """Go down the levels of an image frame whose border is filled.

        `visit(stage, input, start, rows)` must analyse those rows into `stage.coarse`. It takes
        the details while they are in the cache.
        """

        def run(task: tuple[Stage, tuple[int, int]]) -> None:
            stage, (first, last) = task
            start = (stage.start[0] + 2 * first, stage.start[1])
            visit(stage, frame if stage.source is None else stage.source, start, slice(first, last))

        for level in self._levels:
            tasks = [
                (stage, rows)
                for stage in level
                if stage.borders.tile.size
                for rows in strips(stage.borders.tile.shape[0], _STRIP)
            ]
            self.layout.threads.map(run, sorted(tasks, key=lambda task: task[1][0]))
            if level is not self._levels[-1]:
                finish_all(stage.borders.fill(stage.output) for stage in level)

    def synthesise(self, details: Sequence[Single], frame: Single) -> None:
        """Add the image of each stage's details and of `coarsest` to a frame, border included."""
        threads = self.layout.threads
        for depth in range(wavelets.LEVELS - 1, 0, -1):
            tasks = [
                partial(self._expand, stage, details[stage.index], stage.source, rows, add=False)
                for stage in self._levels[depth]
                if stage.source is not None
                for rows in strips(stage.source.shape[1], 4 * _STRIP)
            ]
            threads.map(lambda task: task(), tasks)
            finish_all(stage.borders.fold(stage.output) for stage in self._levels[depth - 1])

        def finish(rows: tuple[int, int]) -> None:
            for stage in self._levels[0]:
                self._expand(stage, details[stage.index], frame, rows, add=True)

        threads.map(finish, strips(frame.shape[1], _STRIP))

    def _expand(
        self, stage: Stage, details: Single, target: Single, rows: tuple[int, int], *, add: bool
    ) -> None:
        strip = target[:, slice(*rows)]
        if stage.borders.tile.size:
            start = (stage.start[0] - rows[0], stage.start[1])
            scratch = self.scratch.lines(("up", stage.index), target)
            wavelets.synthesise(strip, stage.taps, start, stage.coarse, details, scratch, add)
        elif not add:
            strip[...] = 0


def _first_tap(coefficients: Box, frame: Box, length: int) -> tuple[int, int]:
    reach = length - 2
    return 2 * coefficients.top - reach - frame.top, 2 * coefficients.left - reach - frame.left
