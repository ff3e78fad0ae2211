"""Time and memory against the number of single-threaded MPI ranks.

python benchmarks/ranks.py [speed] [memory]
"""

import json
import sys
from pathlib import Path
from typing import Any

from harness import MPIEXEC, PROGRAM, compile_kernels, measure, print_row, simulated, surveyed

BARE = (
    "import pfb_faceted.commands.hypersara, pfb_faceted.solvers.hypersara.major_cycles;"
    " pfb_faceted.commands.hypersara.world()"
)
SHORT = ("--max-cycles", 3, "--iterations", 2)


def image(ranks: int, folder: Path, *options: object) -> tuple[float, list[dict[str, Any]]]:
    """Return the wall time of the whole launch, and what the summary says of each rank."""
    outputs = "--output-filename", folder / "ranks", "--overwrite"
    cost = measure(MPIEXEC, "-n", ranks, *PROGRAM, "hypersara", *options, *outputs, "--nthreads", 1)
    return cost.wall, json.loads((folder / "ranks-summary.json").read_text())["ranks"]


def speed() -> None:
    heading = ["Ranks", "Wall s", "Speed-up", "Waiting s", "Sent MB", "Peak MB", "Estimate / peak"]
    print_row(["Case", *heading], is_heading=True)
    race("deep", *surveyed("deep", "deep"))
    race("standard", *simulated("standard", "standard"))


def race(case: str, folder: Path, options: list[str]) -> None:
    # Turn about, and the best of three: other work on the host slows either by up to a third.
    runs = [image(count, folder, *options) for _ in range(3) for count in (1, 2)]
    walls = []
    for count in (1, 2):
        wall, ranks = min(runs[count - 1 :: 2], key=lambda run: run[0])
        walls.append(wall)
        waiting, sent, peak, estimate = (
            max(rank[key] for rank in ranks)
            for key in ("waiting", "bytes_sent", "peak_memory", "estimated_memory")
        )
        times = f"{wall:.1f}", f"{walls[0] / wall:.2f}", f"{waiting:.1f}"
        sizes = f"{sent / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{estimate / peak:.2f}"
        print_row([case, count, *times, *sizes])


def memory() -> None:
    folder, options = simulated("large", "standard", size=1024, bands=32)
    print_row(["Ranks", "Peak MB", "Above bare", "Share", "Estimate / peak"], is_heading=True)
    above = []
    for count in (1, 2, 4):
        bare = measure(MPIEXEC, "-n", count, sys.executable, "-c", BARE).memory * 2**20
        ranks = image(count, folder, *options, *SHORT)[1]
        peak, estimate = (max(r[key] for r in ranks) for key in ("peak_memory", "estimated_memory"))
        above.append(peak - bare)
        sizes = f"{peak / 1e6:.0f}", f"{above[-1] / 1e6:.0f}"
        print_row([count, *sizes, f"{above[-1] / above[0]:.2f}", f"{estimate / peak:.2f}"])


if __name__ == "__main__":
    compile_kernels()
    for name in sys.argv[1:] or ("speed", "memory"):
        {"speed": speed, "memory": memory}[name]()
        print()
