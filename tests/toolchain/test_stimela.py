"""The recipes and cabs under the real Stimela, from an installed wheel."""

import json

import numpy as np
import pytest
from astropy.io import fits
from conftest import ROOT, needs_wsclean
from gains import corrupt, simulated_set
from oracles import cube_of, snr_db
from polarised_data import simulated_polarised
from tools import UNOPTIMISED, call, needs_toolchain

pytestmark = needs_toolchain
ARGUMENTS = ("ms=sim.ms", "prefix=out/run", "nx=64", "cell-size=4", "nband=2")


def run(folder, recipe, *more, **variables):
    return call(folder, "stimela", "run", ROOT / "recipes" / recipe, *ARGUMENTS, *more, **variables)


def summary(path):
    return json.loads(path.read_text())


def test_imaging_gives_the_same_model_with_and_without_mpi(tmp_path):
    simulated_set(tmp_path)
    run(tmp_path, "image.yml")
    alone = cube_of(tmp_path / "out/run", "model")
    assert (tmp_path / "out/run.html").exists()
    run(tmp_path, "image-mpi.yml", "nranks=2")
    assert len(summary(tmp_path / "out/run-summary.json")["ranks"]) == 2
    assert snr_db(alone, cube_of(tmp_path / "out/run", "model")) > 60


def test_all_four_parameters_are_imaged_and_mapped(tmp_path):
    simulated_polarised(tmp_path)
    run(tmp_path, "polarisation.yml")
    fractions = fits.getdata(tmp_path / "out/run-polarisation-fraction.fits")
    assert np.nanmedian(fractions) == pytest.approx(0.3, abs=0.02)
    assert (tmp_path / "out/run.html").exists()


def test_self_calibration_lowers_the_residual_fivefold(tmp_path):
    corrupt(simulated_set(tmp_path, hours=6, ntime=72, isnr=50), 0.1)
    run(tmp_path, "selfcal.yml", "nband=4", **UNOPTIMISED)
    before, after = (
        cube_of(tmp_path / f"out/run-{n}", "residual").std() for n in ("before", "after")
    )
    assert before > 5 * after


def test_wscleans_own_cab_runs_ours_in_a_self_calibration_loop(tmp_path):
    corrupt(simulated_set(tmp_path, hours=6, ntime=72, isnr=50), 0.1)
    recipe = ROOT / "recipes/selfcal-wsclean.yml"
    given = "ms=sim.ms", "prefix=out/run", "size=64", "scale=4asec"
    call(tmp_path, "stimela", "run", recipe, *given, **UNOPTIMISED)
    images = [fits.open(tmp_path / f"out/run-{n}-MFS-residual.fits")[0] for n in range(3)]
    assert all(image.header["ORIGIN"].startswith("pfb-faceted") for image in images)
    first, second, third = (image.data.std() for image in images)
    assert first > 3 * second
    assert third < 1.05 * second


def test_calibration_hands_its_gains_to_the_next_step(tmp_path):
    corrupt(simulated_set(tmp_path), 0.05)
    run(tmp_path, "calibrate.yml", "nband=4")
    assert summary(tmp_path / "out/run-summary.json")["bands"][0]["reduced_chi_square"] < 3
    assert (tmp_path / "out/run-gains.html").exists()


@needs_wsclean
def test_the_comparison_runs_through_wscleans_own_cab(tmp_path):
    simulated_set(tmp_path)
    run(tmp_path, "compare.yml", "truth=sim-truth.fits")
    ours, theirs = summary(tmp_path / "out/run-comparison.json")["imagers"].values()
    assert ours["model_db"] > theirs["model_db"]
    assert ours["flux"] == pytest.approx(theirs["flux"], 0.05)


def test_outputs_and_every_kind_of_value_pass_between_cabs(tmp_path):
    """srun is a stand-in that notes its options and runs the command."""
    simulated_set(tmp_path)
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@" > srun.log\nshift 4\nexec "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    (tmp_path / "chain.yml").write_text("""
_include: (pfb_faceted)cabs/all.yml
opts: {backend: {select: native, slurm: {srun_opts: {ntasks: "4"}}}}
chain:
  steps:
    simulate:
      cab: pfb-faceted-simulate
      params:
        sky: sky.fits
        ntime: 12
        freq-range: [1GHz, 1.4e9]
        output-filename: a b
    reduce:
      cab: pfb-faceted-reduce
      params:
        ms: =LIST(previous.set)
        nx: 64
        scans: [1, 2~30]
        band-edges: [0.9GHz, 1.2e9, 2GHz]
        output-filename: small
    image:
      cab: pfb-faceted-hypersara-slurm
      params:
        ms: =LIST(previous.store)
        facets: [2, 1]
        robustness: -1
        weighting: briggs
        cold-start: false
        max-cycles: 2
        output-filename: run
""")
    call(tmp_path, "stimela", "run", "chain.yml")
    done = summary(tmp_path / "run-summary.json")
    assert (done["plan"]["facets"], done["plan"]["nband"], done["settings"]["robustness"]) == (
        [2, 1],
        2,
        -1,
    )
    assert "--ntasks 4 " in (tmp_path / "srun.log").read_text()
