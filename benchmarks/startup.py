"""The time to `--help`, and what a first run spends compiling.

python benchmarks/startup.py
"""

import sys
import tempfile

from harness import PROGRAM, measure, print_row

KERNELS = "from pfb_faceted.solvers.hypersara import major_cycles, pdfb"
KERNELS += "; import pfb_faceted.solvers.noise.agreement"

if __name__ == "__main__":
    print_row(["Start-up", "Seconds"], is_heading=True)
    waits = sorted(measure(*PROGRAM, "hypersara", "--help").wall for _ in range(5))
    print_row(["`hypersara --help`, median of five", f"{waits[2]:.2f}"])
    with tempfile.TemporaryDirectory() as cache:
        for name in ("an empty cache", "a filled cache"):
            cost = measure(sys.executable, "-c", KERNELS, env={"NUMBA_CACHE_DIR": cache})
            print_row([f"Importing both solvers with {name}", f"{cost.wall:.1f}"])
