"""The size and the cost of the report, for a survey's cube.

python benchmarks/page.py
"""

from harness import PROGRAM, compile_kernels, image, measure, print_row, surveyed

if __name__ == "__main__":
    compile_kernels()
    folder, options = surveyed("survey", "survey")
    image(folder, "ours", *options)
    # The run stands in for WSClean's as well, whose images are no larger.
    image(folder, "both", "--run", folder / "ours", "--wsclean", folder / "ours", command="compare")
    print_row(["Page", "MB", "CPU s", "Peak MB"], is_heading=True)
    for label, name in (("A run", "ours"), ("A comparison", "both")):
        cost = measure(*PROGRAM, "report", "--run", folder / name, "--overwrite")
        size = (folder / f"{name}.html").stat().st_size / 1e6
        print_row([label, f"{size:.1f}", f"{cost.cpu:.0f}", f"{cost.memory:.0f}"])
