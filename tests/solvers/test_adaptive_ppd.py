import numpy as np
import pytest
from observations import GRID, observe, write_set
from oracles import cube_of, sara_analysis
from uneven_noise import BAND, EXTENDED, LEVELS, score, uneven_rows

from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.hypersara.pdfb import PdfbSolver
from pfb_faceted.terms.joint_sparsity import JointSparsity

PDFB = (*GRID, "--solver", "pdfb", "--nthreads", 1)


@pytest.fixture
def bounds(monkeypatch):
    """Record the rms of a sample's real part that each bound allows, after every iteration."""
    advance, history = PdfbSolver.advance, []

    def record(solver):
        advance(solver)
        band = solver.bands[0]
        scale = solver.problem.unit / (2 * band.misfit.weight * band.misfit.counts) ** 0.5
        history.append(band.fit.bounds * scale)

    monkeypatch.setattr(PdfbSolver, "advance", record)
    return history


@pytest.mark.parametrize("source", ["chi-square", "nnls", "model"])
@pytest.mark.slow
def test_bounds_start_near_each_blocks_noise(source, command, bounds, tmp_path):
    rows, start = uneven_rows(times=96), ()
    # One NNLS fits all blocks, so it needs weights that are right in proportion.
    weights = rows["WEIGHT"] if source == "nnls" else np.ones_like(rows["WEIGHT"])
    uneven_set = write_set(tmp_path / "a.ms", rows.change(WEIGHT=weights))
    if source == "model":
        start = "--initial-model", command("sara", "--ms", uneven_set, *GRID).prefix
    options = "--bounds", source, *start, "--iterations", 200, "--reweights", 0
    command("sara", "--ms", uneven_set, *PDFB, *options, "--fixed-bounds")
    assert bounds[-1] == pytest.approx(LEVELS / 2**0.5, rel=0.15)


@pytest.mark.slow
def test_bounds_that_are_too_tight_adapt_to_the_noise(command, bounds, tmp_path):
    rows = observe(EXTENDED, frequency=BAND)
    path = write_set(tmp_path / "a.ms", rows.change(WEIGHT=4 * rows["WEIGHT"]))
    options = "--ms", path, *PDFB, "--trust-weights", "--tolerance", 1e-3, "--iterations", 600
    adaptive = command("hypersara", *options, "--reweights", 1, "--reweighting", "adaptive-ppd")
    assert bounds[0] == pytest.approx(0.005 / 2**0.5, rel=0.06)
    assert bounds[-1] == pytest.approx(0.01 / 2**0.5, rel=0.1)
    changes = np.flatnonzero(np.abs(np.diff(bounds, axis=0))[:, 0] > 1e-9)
    assert np.diff(changes).min() >= 100
    assert adaptive.summary["subcubes"][0]["adaptations"] >= 8
    assert adaptive.summary["converged"]
    assert score(adaptive) > 25
    assert not command("hypersara", *options, "--reweights", 0, "--fixed-bounds").summary[
        "converged"
    ]


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        (("set",), [1584]),
        (("scan",), [396] * 4),
        (("snapshot", "--snapshot", "3h"), [594, 594, 396]),
        (("uv", "--uv-tiles", 2), None),
    ],
)
def test_kinds_of_block(options, counts, command, tmp_path):
    rows = observe(frequency=BAND)
    if counts is None:
        u, v = rows["UVW"].T[:2] * np.sign(rows["UVW"][:, 1])
        counts = np.bincount(2 * (v >= np.hypot(u, v).max() / 2) + (u >= 0)).tolist()
    path, quick = write_set(tmp_path / "a.ms", rows), ("--iterations", 20, "--reweights", 0)
    run = command("sara", "--ms", path, *PDFB, *quick, "--blocks", *options)
    assert [block["samples"] for block in run.summary["bands"][0]["blocks"]] == counts
    assert cube_of(run.prefix, "model").any()


def test_its_weights_are_equation_11():
    cube = np.random.default_rng(0).random((1, 40, 64), np.float32)
    term = JointSparsity(Partition(cube.shape))
    term.reweight(cube, 0.3, of_peak=True)
    details, rest = sara_analysis(cube)
    for basis, coefficients in enumerate(rest):
        levels = details[4 * basis : 4 * basis + 4]
        peak = max(np.abs(each).max() for each in [coefficients, *levels])
        expected = 0.3 / (0.3 + np.abs(coefficients[0]) / peak)
        np.testing.assert_allclose(term.weights[32 + basis], expected, rtol=1e-4)
