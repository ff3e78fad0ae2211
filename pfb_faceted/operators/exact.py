"""Choosing the exact measurement operator of a band."""

from pfb_faceted.geometry import ImageGrid
from pfb_faceted.operators.gridder import Gridder
from pfb_faceted.operators.screened_gridder import ScreenedGridder
from pfb_faceted.samples import Samples


def gridder_of(grid: ImageGrid, samples: Samples, nthreads: int) -> Gridder:
    if samples.reduction:
        from pfb_faceted.operators.holography import ReducedGridder

        return ReducedGridder(grid, samples, nthreads)
    if samples.effects:
        return ScreenedGridder(grid, samples, nthreads)
    return Gridder(grid, samples.uvw, nthreads=nthreads, store=samples.store)
