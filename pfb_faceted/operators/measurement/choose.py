"""Choosing the exact measurement operator of a band."""

from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.dde_gridder import ScreenedGridder
from pfb_faceted.operators.measurement.gridder import Gridder


def gridder_of(grid: ImageGrid, visibilities: Visibilities, nthreads: int) -> Gridder:
    """Return the exact operator for reduced, direction-dependent or plain visibilities."""
    if visibilities.reduction:
        from pfb_faceted.operators.measurement.holography import ReducedGridder

        return ReducedGridder(grid, visibilities, nthreads)
    if visibilities.effects:
        return ScreenedGridder(grid, visibilities, nthreads)
    return Gridder(grid, visibilities.uvw, nthreads=nthreads, storage=visibilities.storage)
