"""Imaging dense data directly, streamed, and from a reduced store.

python benchmarks/reduction.py
"""

from pathlib import Path

from harness import compile_kernels, image, print_row, simulated, summary_of, yardstick

BUDGET = 0.45


def row(name: str, folder: Path, paths: list[Path], *options: object) -> None:
    cost = image(folder, "ours", *options)
    summary, scores = summary_of(folder, "ours"), yardstick("score", folder, folder / "ours")
    size = sum(file.stat().st_size for path in paths for file in path.rglob("*"))
    each = 1e3 * summary["timings"]["solving"] / summary["subcubes"][0]["iterations"]
    sizes = f"{summary['plan']['samples']:,}", f"{size / 1e6:.0f}", f"{cost.memory:.0f}"
    quality = (f"{scores[name]:.1f}" for name in ("model_db", "smoothed_db"))
    print_row([name, *sizes, f"{cost.cpu:.0f}", f"{each:.1f}", *quality])


if __name__ == "__main__":
    compile_kernels()
    heading = ["Data", "Values", "MB on disk", "Peak MB", "CPU s", "ms an iteration"]
    print_row([*heading, "model_db", "smoothed_db"], is_heading=True)
    for channels in (8, 32):
        folder, options = simulated("dense", "small", channels_per_band=channels, times=374)
        name = f"{2 * channels} visibilities a pixel"
        paths = [folder / "a.ms", folder / "c.ms"]
        row(name, folder, paths, *options)
        row(f"… with `--max-memory {BUDGET}`", folder, paths, *options, "--max-memory", BUDGET)
        cost = image(folder, "ours", *options, "--max-memory", BUDGET, command="reduce")
        print_row(
            ["… `reduce`, likewise", "", "", f"{cost.memory:.0f}", f"{cost.cpu:.0f}", *[""] * 3]
        )
        row("… from the store", folder, [folder / "ours.reduced"], "--ms", folder / "ours.reduced")
