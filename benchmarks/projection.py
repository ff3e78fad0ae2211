"""What `info --ranks` would print for the Cygnus A cube of Thouvenin et al. Nothing is run.

python benchmarks/projection.py
"""

import numpy as np
from harness import print_row

from pfb_faceted.core.geometry import interleave
from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.planning.memory_estimate import Job, load_of

SHAPE, COUNTS, SUBCUBES = (1536, 2560), np.full(480, 10**6), 16

if __name__ == "__main__":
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
