"""Whatever is combined, `predict` is the measurement equation, and the solver fits that."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from instruments import GAINS, PLACES, SIZE, Instrument, error_of
from oracles import cube_of
from thread_ranks import finish, launch, needs_mpi

# Patches and streaming start at sizes that no test can afford, so these lines force them.
PATCHES = "from pfb_faceted.solvers import constants; force(constants, 'LEAST_SPARSE_SIDE', 1)"
STREAMING = """
from dataclasses import replace
from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.pipeline import model_visibilities, run
force(run, 'load_of', lambda *a, load_of=run.load_of: replace(load_of(*a), batch=400))
force(model_visibilities, '_MOST_IN_MEMORY', 0)
force(ColumnStorage, 'batch', 400)
"""
MAIN = "import sys; from pfb_faceted.cli.main import run as main; sys.exit(main(sys.argv[1:]))"
FEATURES = "beam", "mosaic", "pol", "mask", "patches", "streaming", "turned", "linear"
QUICK, SLOW, ON_RANKS = range(3), range(3, 11), range(12, 13)


def drawn(seed):
    """Return the gains, which take turns, and the features that a seed draws."""
    is_on = np.random.default_rng(seed).random(len(FEATURES)) < 0.55
    features = set(np.array(FEATURES)[is_on].tolist())
    return GAINS[2 * (seed + 1) % len(GAINS)], features | ({"beam"} if is_on[1] else set())


def test_the_seeds_draw_every_pair_of_features():
    draws = [{str(gains), *features} for gains, features in map(drawn, [*QUICK, *SLOW, *ON_RANKS])]
    for one in FEATURES:
        for other in FEATURES:
            assert any({one, other} <= each for each in draws), (one, other)


@pytest.mark.parametrize(
    "seed",
    [
        *QUICK,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW),
        *(pytest.param(seed, marks=[pytest.mark.slow, needs_mpi]) for seed in ON_RANKS),
    ],
)
def test_predict_is_the_direct_sum_and_leaves_the_residual(seed, command, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    gains, features = drawn(seed)
    flags = (name in features for name in ("beam", "mosaic", "turned", "linear"))
    instrument = Instrument(gains, *flags, seed).write()
    forced = "\n".join([PATCHES * ("patches" in features), STREAMING * ("streaming" in features)])
    exec(forced, {"force": monkeypatch.setattr})

    pol = "IQUV" if "pol" in features else "I"
    command("predict", *instrument.options, "--model", "sky.fits", "--pol", pol)
    assert error_of("MODEL_DATA", instrument.rows(pol)["DATA"]) < 1e-4
    command("predict", *instrument.options, "--model", "sky.txt")
    assert error_of("MODEL_DATA", instrument.rows()["DATA"]) < 1e-4

    pol = "I" if gains == "matrix facets" else pol
    data = *instrument.options, *instrument.grid, "--nband", 2, "--pol", pol
    solve = "hypersara", *data, "--trust-weights", "--max-cycles", 4, "--output-filename", "o"
    solve += "--model-column", "MODEL_DATA"
    if "mask" in features:
        distances = np.abs(np.indices((SIZE, SIZE)).T[..., None, :] - PLACES).max(axis=-1)
        fits.writeto("mask.fits", (distances.min(axis=-1).T <= 2).astype("f4"))
        solve += "--mask", "mask.fits"
    if seed in ON_RANKS:
        program = sys.executable, "-c", f"force = setattr\n{forced}\n{MAIN}"
        finish(launch(3, *solve, program=program))
    else:
        assert command(*solve).summary["plan"]["streamed"] == ("streaming" in features)
    command("dirty", *data, "--data-column", "DATA-MODEL_DATA", "--output-filename", "d")
    for label in [f"{stokes}-" for stokes in pol] if len(pol) > 1 else [""]:
        residual = cube_of("o", f"{label}residual")
        gap = np.abs(cube_of("d", f"{label}dirty") - residual).max()
        assert gap < 0.25 * residual.std()
    # The model has taken up the sources, so that a column of zeros would not pass.
    assert np.abs(cube_of("o", "I-residual" if len(pol) > 1 else "residual")).max() < 0.1
