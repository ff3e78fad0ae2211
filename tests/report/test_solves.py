"""The report's table of solves and its chart of convergence show one χ²."""

from pfb_faceted.report.solves import convergence, solve_rows


def solve(last, bands, **more):
    return {"bands": bands, "converged": last < 2, "history": [[0, 900], [24, last]], **more}


def test_each_row_is_the_last_point_of_a_curve():
    polarised = [solve(1.25, [0, 1], stokes=each) for each in "QU"] + [solve(1, [0, 1], stokes="V")]
    summary = {
        "settings": {},
        "stokes": {},
        "subcubes": [solve(1.042, [0, 1]), solve(72.5, [2])],
        "polarised_subcubes": polarised,
    }
    heading, *rows = solve_rows(summary)
    assert rows == [
        ["I", "0~1", "converged", "24", "1.042"],
        ["I", "2", "did not converge", "24", "72.5"],
        ["Q and U", "0~1", "converged", "24", "1.25"],
        ["V", "0~1", "converged", "24", "1"],
    ]
    (axes,) = convergence(summary).axes
    curves, labels = axes.get_legend_handles_labels()
    assert axes.get_ylabel() == heading[-1]
    assert [curve.get_ydata()[-1] for curve in curves] == [float(row[-1]) for row in rows]
    assert labels[2] == "Q and U, band 0~1: ends at 1.25"
