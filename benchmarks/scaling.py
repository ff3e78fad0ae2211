"""How the cost grows with the problem, and falls with a second thread.

python benchmarks/scaling.py [survey] [growth] [threads]
"""

import sys

import passes
from harness import compile_kernels, image, print_row, simulated, summary_of, surveyed

BASE = {"size": 512, "bands": 2}
LARGER = {
    "10 x the voxels: 1620 pixels": {"size": 1620},
    "10 x the voxels and the visibilities: 20 bands": {"bands": 20},
    "10 x the visibilities": {"channels_per_band": 10},
}


def survey() -> None:
    """The same sky of compact sources on ten times the pixels, and in ten times the channels."""
    heading = ["Case", "CPU s", "Growth", "A pass of codex-africanus, s", "Growth", "Peak MB"]
    print_row(heading, is_heading=True)
    deep = surveyed("deep", "deep")
    cases = {
        "deep": (*deep, 1024),
        "10 x the pixels": (*deep, 3240),
        "10 x the channels": (*surveyed("deep-channels", "deep", channels_per_band=40), 1024),
    }
    first = None
    for name, (folder, options, size) in cases.items():
        cost = image(folder, "scaled", *options, "--nx", size, "--nthreads", 1)
        seconds = cost.cpu, passes.of_w_gridder(folder, size)
        first = first or seconds
        pairs = zip(seconds, first, strict=True)
        cells = (f"{cell:.1f}" for each, base in pairs for cell in (each, each / base))
        print_row([name, *cells, f"{cost.memory:.0f}"])


def growth() -> None:
    """Memory is counted above that of a tiny run, so that the interpreter hides nothing."""
    heading = ["Case", "CPU s", "Solving s", "Ratio", "Peak MB", "Above the least run", "Ratio"]
    print_row(heading, is_heading=True)
    folder, options = simulated("growth", "standard", size=32, bands=2, times=10)
    least, first = image(folder, "ours", *options, "--nthreads", 1).memory, None
    for name, changes in {"512 x 512 x 2": {}, **LARGER}.items():
        folder, options = simulated("growth", "standard", **BASE | changes)
        cost = image(folder, "ours", *options, "--nthreads", 1)
        seconds, above = summary_of(folder, "ours")["timings"]["solving"], cost.memory - least
        first = first or (seconds, above)
        times = f"{cost.cpu:.1f}", f"{seconds:.1f}", f"{seconds / first[0]:.1f}"
        print_row([name, *times, f"{cost.memory:.0f}", f"{above:.0f}", f"{above / first[1]:.1f}"])


def threads() -> None:
    """Turn about, and the best of two: other work on the host slows either by up to a third."""
    print_row(["One thread / two", "Whole process, s", "Solving, s"], is_heading=True)
    for case in ("standard", "wide"):
        folder, options = simulated(case, case)
        runs: dict[int, list[tuple[float, float]]] = {1: [], 2: []}
        for count in (1, 2, 1, 2):
            wall = image(folder, "ours", *options, "--nthreads", count).wall
            runs[count].append((wall, summary_of(folder, "ours")["timings"]["solving"]))
        pairs = zip(min(runs[1]), min(runs[2]), strict=True)
        print_row([case, *(f"{one:.1f} / {two:.1f} = {one / two:.2f}" for one, two in pairs)])


if __name__ == "__main__":
    compile_kernels()
    for name in sys.argv[1:] or ("survey", "growth", "threads"):
        {"survey": survey, "growth": growth, "threads": threads}[name]()
        print()
