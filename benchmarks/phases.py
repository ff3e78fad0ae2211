"""Where one thread's CPU time goes in a case of survey.py, beside the gridder's floor.

python benchmarks/phases.py [CASE]
"""

import signal
import sys
import time
from collections import Counter
from types import FrameType

import passes
from harness import compile_kernels, print_row, summary_of, surveyed

from pfb_faceted.cli.main import run

# A sample belongs to the first phase that has a file, or a file's function, on its stack.
PHASES = {
    "Reading": ("io/reading/band_reader.py", "planning/plan.py"),
    "Passes: the output images": ("pipeline/band_images.py",),
    "Restoring and writing": ("pipeline/image_writer.py", "pipeline/catalogue.py"),
    "Sources outside the image": tuple(
        f"components/{name}.py" for name in ("outside", "sampling", "pool", "source_fit")
    ),
    "Waking": ("hypersara/waking.py",),
    "Passes: predictions and slopes": ("gridder.py:forward",),
    "Passes: residual images": ("gridder.py:image",),
    "Minor cycles on the patches": ("solvers/primal_dual.py", "hypersara/patch.py"),
    "Fitting the components": ("components/fitter.py", "components/uncertainties.py"),
    "The patches' cells": ("measurement/facet_cells.py", "hypersara/diffuse_sky.py"),
    "Residuals' statistics, cells and weights": (
        "hypersara/residuals.py",
        "hypersara/learning.py",
        "hypersara/band_fit.py",
    ),
}


class Sampler:
    """Gives the CPU time since the last sample to the phase that is running."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self._last = time.process_time()

    def __call__(self, _signal: int, frame: FrameType | None) -> None:
        places = []
        while frame:
            code = frame.f_code
            places += [code.co_filename, f"{code.co_filename}:{code.co_name}"]
            frame = frame.f_back
        running = (name for name, ends in PHASES.items() if any(p.endswith(ends) for p in places))
        now = time.process_time()
        self.seconds[next(running, "The rest")] += now - self._last
        self._last = now


def main(case: str) -> None:
    compile_kernels()
    folder, options = surveyed(case, case)
    sampler = Sampler()
    signal.signal(signal.SIGPROF, sampler)
    signal.setitimer(signal.ITIMER_PROF, 0.02, 0.02)
    outputs = "--output-filename", str(folder / "phases"), "--overwrite"
    code = run(["hypersara", *options, *outputs, "--nthreads", "1"])
    signal.setitimer(signal.ITIMER_PROF, 0)
    if code:
        sys.exit(code)
    total = sampler.seconds.total()
    print_row(["Phase", "CPU s", "Share"], is_heading=True)
    for name, seconds in [*sampler.seconds.most_common(), ("All", total)]:
        print_row([name, f"{seconds:.0f}", f"{100 * seconds / total:.0f} %"])
    print(f"\nExact passes: {summary_of(folder, 'phases')['exact_passes']}")
    print(f"One pass of codex-africanus: {passes.of_w_gridder(folder):.1f} s")
    print(f"One pass of ours: {passes.of_our_operator(folder):.1f} s")


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "survey")
