"""The fast solver beside the published one.

python benchmarks/solvers.py
"""

from harness import compile_kernels, image, print_row, simulated, summary_of, yardstick

if __name__ == "__main__":
    compile_kernels()
    folder, options = simulated("solvers", "small", size=128, times=30)
    print_row(["Solver", "Iterations", "Solving s", "model_db", "smoothed_db"], is_heading=True)
    for extra in (
        ["fast"],
        ["pdfb", "--iterations", 200, "--reweights", 1],
        ["pdfb", "--iterations", 600],
    ):
        image(folder, "ours", *options, "--solver", *extra)
        summary, scores = summary_of(folder, "ours"), yardstick("score", folder, folder / "ours")
        cost = summary["subcubes"][0]["iterations"], f"{summary['timings']['solving']:.1f}"
        quality = (f"{scores[name]:.1f}" for name in ("model_db", "smoothed_db"))
        print_row([f"`{' '.join(map(str, extra))}`", *cost, *quality])
