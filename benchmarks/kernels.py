"""Each step of an iteration beside its plain form and the limits of one core.

python benchmarks/kernels.py
"""

import timeit
from collections.abc import Callable

import numpy as np
import pywt
from harness import print_row
from threadpoolctl import threadpool_limits

from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.operators.measurement.gridder import ACCURACY, Measurement
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.operators.measurement.uv_cells import cell_of
from pfb_faceted.operators.measurement.w_screens import w_screen_operator
from pfb_faceted.operators.transforms.facets import tapered_facets
from pfb_faceted.operators.transforms.wavelets import LEVELS, WAVELETS
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.joint_sparsity import JointSparsity
from pfb_faceted.terms.low_rank import LowRank

SHAPE = (8, 512, 512)
GRID = ImageGrid(512, 512, 1.4e-6)


def best(task: Callable[[], object]) -> float:
    return min(timeit.repeat(task, number=1, repeat=5))


def limits() -> tuple[float, float]:
    """Return the bytes that a core reads and writes in a second, and its multiply-adds."""
    stream, matrix = np.ones(2**26, np.float32), np.ones((1024, 1024), np.float32)
    bandwidth = 2 * stream.nbytes / best(lambda: np.negative(stream, out=stream))
    return bandwidth, len(matrix) ** 3 / best(lambda: matrix @ matrix)


def compare(
    name: str, ours: Callable[[], object], plain: str, theirs: Callable[[], object], *floors: float
) -> None:
    """`floors` are the seconds for a voxel that its traffic needs, and its arithmetic."""
    fast, slow = (best(task) / np.prod(SHAPE) * 1e9 for task in (ours, theirs))
    least = *(f"{1e9 * each:.1f}" for each in floors), f"{1e9 * max(floors) / fast:.0%}"
    print_row([name, f"{fast:.1f}", *least, plain, f"{slow:.0f}", f"{slow / fast:.0f}"])


def main() -> None:
    generator, partition = np.random.default_rng(0), Partition(SHAPE)
    cube, gradient = partition.new_haloed(), partition.new_haloed()
    cube[...] = generator.standard_normal(SHAPE)
    facets = tapered_facets(SHAPE[1:], (2, 2), 0.2)
    sparsity, low_rank = JointSparsity(partition, 1.0), LowRank(partition, facets, 1.0)
    uvw = generator.standard_normal((cube[0].size // 2, 3)) * [6e4, 6e4, 2e4]
    uvw = uvw[np.argsort(cell_of(GRID, uvw, 3))]
    approximate, exact = w_screen_operator(GRID, uvw), Operator(GRID, uvw).at(ACCURACY)

    def transforms() -> None:
        for plane in cube:
            for name in WAVELETS:
                pywt.waverec2(pywt.wavedec2(plane, name, "zero", LEVELS), name, "zero")

    def decompositions() -> None:
        for facet in facets:
            matrix = facet.box.view(cube, partition.image).reshape(len(cube), -1)
            left, values, right = np.linalg.svd(matrix.T, full_matrices=False)
            np.matmul(left * values, right)

    def both_ways(operator: Measurement) -> None:
        for plane, target in zip(cube, gradient, strict=True):
            operator.add_adjoint(operator.forward(plane), target)

    bandwidth, fma_rate = limits()
    print(f"One core moves {bandwidth / 1e9:.0f} GB/s and does {fma_rate / 1e9:.0f} GFMA/s.\n")
    heading = ["Step", "ns/voxel", "Memory limit", "FMA limit", "Share of the limit"]
    print_row([*heading, "Plain form", "ns/voxel", "Ratio"], is_heading=True)
    step, bands, visibilities = Step(1.0), SHAPE[0], len(uvw) / cube[0].size
    # The least traffic reads the image, and reads and writes the duals and the gradient once.
    duals = sum(dual.size for dual in sparsity.duals) / cube.size
    taps = sum(4 * len(pywt.Wavelet(name).rec_lo) * 4 / 3 for name in WAVELETS)
    compare(
        "Sparsity",
        lambda: sparsity.update(cube, gradient, step),
        "PyWavelets, float32, transforms alone",
        transforms,
        4 * (3 + 2 * duals) / bandwidth,
        (taps + 4 * duals) / fma_rate,
    )
    # The Gram matrix needs a pass of its own, in double precision.
    covered = sum(facet.box.size for facet in facets) / cube[0].size
    floors = 4 * (4 + 3 * covered) / bandwidth, covered * (2 * bands + 7) / fma_rate
    compare(
        "Low rank",
        lambda: low_rank.update(cube, gradient, step),
        "SVD, float32",
        decompositions,
        *floors,
    )
    # Two real transforms of 1.25 n log2 n operations, and 16 complex taps each way.
    padded = 1.25**2
    operations = 2 * 1.25 * padded * np.log2(padded * cube[0].size) + 64 * visibilities
    floors = (12 + 104 * visibilities) / bandwidth, operations / fma_rate
    compare(
        "Data",
        lambda: both_ways(approximate),
        "The exact operator",
        lambda: both_ways(exact),
        *floors,
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
