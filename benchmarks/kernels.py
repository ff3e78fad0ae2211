"""Each step of an iteration beside its plain form, on one core.

python benchmarks/kernels.py
"""

import timeit
from collections.abc import Callable

import numpy as np
import pywt
from harness import print_row
from threadpoolctl import threadpool_limits

from pfb_faceted.geometry import ImageGrid
from pfb_faceted.operators.facets import tapered_facets
from pfb_faceted.operators.gridder import Gridder, Measurement
from pfb_faceted.operators.uv_cells import cell_of
from pfb_faceted.operators.w_screens import quick_operator
from pfb_faceted.operators.wavelets import LEVELS, WAVELETS
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.joint_sparsity import JointSparsity
from pfb_faceted.terms.low_rank import LowRank

SHAPE = (8, 512, 512)
GRID = ImageGrid(512, 512, 1.4e-6)


def compare(
    name: str, ours: Callable[[], object], plain: str, theirs: Callable[[], object]
) -> None:
    fast, slow = (
        min(timeit.repeat(f, number=1, repeat=5)) / np.prod(SHAPE) * 1e9 for f in (ours, theirs)
    )
    print_row([name, f"{fast:.0f}", plain, f"{slow:.0f}", f"{slow / fast:.0f}"])


def main() -> None:
    generator, layout = np.random.default_rng(0), Layout(SHAPE)
    cube, pull = layout.new_frame(), layout.new_frame()
    cube[...] = generator.standard_normal(SHAPE)
    facets = tapered_facets(SHAPE[1:], (2, 2), 0.2)
    sparsity, low_rank = JointSparsity(layout, 1.0), LowRank(layout, facets, 1.0)
    uvw = generator.standard_normal((cube[0].size // 2, 3)) * [6e4, 6e4, 2e4]
    uvw = uvw[np.argsort(cell_of(GRID, uvw, 3))]
    quick, exact = quick_operator(GRID, uvw), Gridder(GRID, uvw)

    def transforms() -> None:
        for plane in cube:
            for name in WAVELETS:
                pywt.waverec2(pywt.wavedec2(plane, name, "zero", LEVELS), name, "zero")

    def decompositions() -> None:
        for facet in facets:
            matrix = facet.box.view(cube, layout.image).reshape(len(cube), -1)
            left, values, right = np.linalg.svd(matrix.T, full_matrices=False)
            np.matmul(left * values, right)

    def both_ways(operator: Measurement) -> None:
        for plane, target in zip(cube, pull, strict=True):
            operator.add_adjoint(operator.forward(plane), target)

    print_row(["Step", "ns/voxel", "Plain form", "ns/voxel", "Ratio"], is_heading=True)
    step = Step(1.0)
    compare(
        "Sparsity",
        lambda: sparsity.update(cube, pull, step),
        "PyWavelets, float32, transforms alone",
        transforms,
    )
    compare("Low rank", lambda: low_rank.update(cube, pull, step), "SVD, float32", decompositions)
    compare("Data", lambda: both_ways(quick), "The exact operator", lambda: both_ways(exact))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
