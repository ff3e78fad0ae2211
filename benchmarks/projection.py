"""What `info --ranks` would print for two runs too large for a test. Nothing is run.

python benchmarks/projection.py
"""

import numpy as np
from harness import print_row

from pfb_faceted.core.geometry import ARCSEC, LIGHT_SPEED, ImageGrid, interleave
from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.planning.memory_estimate import Job, load_of
from pfb_faceted.planning.time_estimate import TimeEstimate

# The Cygnus A cube of Thouvenin et al.
SHAPE, COUNTS, SUBCUBES = (1536, 2560), np.full(480, 10**6), 16


def oxkat() -> None:
    """Eight hours of MeerKAT's L band at 8 s in 1024 channels, on a node of 230 GB."""
    grid = ImageGrid(10240, 10240, 1.1 * ARCSEC)
    frequency = np.linspace(856e6, 1712e6, 9)[1:]
    # The greatest |u|, |v| and |w| of a track with baselines of up to 7.7 km.
    longest = np.outer(frequency / LIGHT_SPEED, [7700, 7700, 5000])
    print_row(["Visibilities", "Streamed", "GB", "Core-hours"], is_heading=True)
    for channels in (1024, 256):
        counts = np.full(8, 7_257_600 * channels // 8)
        assignments = assign(interleave(8, 1), counts, grid.shape, Ranks(8))
        job = Job("fast", assignments, counts, is_sparse=True)
        loads = [load_of(rank, job, 4, 0.9 * 230e9 / 8) for rank in range(8)]
        seconds = TimeEstimate(grid, counts, longest).seconds("hypersara", is_sparse=True)
        memory = sum(load.memory for load in loads)
        cells = bool(loads[0].batch), f"{memory / 1e9:.0f}", f"{seconds / 3600:.0f}"
        print_row([f"{counts.sum():.2g}", *cells])


def cygnus() -> None:
    heading = ["Ranks", "Roles", "Tile", "Bands of a rank", "GB, largest", "GB, all", "MB sent"]
    print_row(heading, is_heading=True)
    for ranks in (Ranks(16), Ranks(96), Ranks(480), Ranks(480, 240)):
        assignments = assign(interleave(len(COUNTS), SUBCUBES), COUNTS, SHAPE, ranks)
        loads = [load_of(rank, Job("fast", assignments, COUNTS), 1) for rank in range(ranks.count)]
        print_row(
            [
                ranks.count,
                f"{ranks.facet_workers} facet workers" if ranks.facet_workers else "both",
                "{1} x {0}".format(*loads[0].tile.shape),
                max(len(load.bands) for load in loads),
                f"{max(load.memory for load in loads) / 1e9:.1f}",
                f"{sum(load.memory for load in loads) / 1e9:.0f}",
                f"{max(load.traffic for load in loads) / 1e6:.0f}",
            ]
        )


if __name__ == "__main__":
    oxkat()
    print()
    cygnus()
