"""-fit-spectral-pol and its kin: the model is smooth, and a line stays in the data."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import needs_wsclean
from observations import SIZE, write_set
from polarised_data import FREQUENCY, polarised_rows, simulated_polarised, source, stokes_values
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.cli.main import run
from pfb_faceted.cli.wsclean import dispatch
from pfb_faceted.operators.restoration.smooth_spectra import SpectralFit

GRID = f"-size {SIZE} {SIZE} -scale 4asec -weight natural -channels-out 8"
CLEAN = f"{GRID} -join-channels -niter 3000 -mgain 0.8 -auto-threshold 3"
PLACE = 30, 19
CENTRES = FREQUENCY.reshape(8, 2).mean(axis=1)
IN_LINE = np.isin(np.arange(16), (6, 7))


def absorbed_point(place=PLACE):
    """Return a polarised point that has lost a third of its flux in the fourth band."""
    spectra, *rest = source(1.0, place, fraction=0.2, angle=20)
    return {name: each * (1 - IN_LINE / 3) for name, each in spectra.items()}, *rest


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_set("a.ms", polarised_rows([absorbed_point()]))


def ours(line):
    assert run([*line.split(), "a.ms"], dispatch) == 0


def planes(prefix, kind):
    return np.array([fits.getdata(f"{prefix}-000{n}-{kind}.fits")[0, 0] for n in range(8)])


def spectrum_in(column, place=PLACE):
    """Return the (channel,) Stokes I of a column at the point."""
    with tables.table("a.ms", ack=False) as table:
        wave = stokes_values(table.getcol("UVW"), [source(1.0, place)])["I"]
        values = table.getcol(column)[..., [0, 3]].mean(axis=2)
    return np.mean(values * np.abs(wave) / wave, axis=0).real


def test_the_line_stays_in_the_data_and_the_residual(here, capsys):
    ours(f"{CLEAN} -fit-spectral-pol 3 -save-source-list -name o")
    assert "converge" not in capsys.readouterr().err
    truth = absorbed_point()[0]["I"].reshape(8, 2).mean(axis=1)
    smooth = np.polynomial.Polynomial.fit(CENTRES, truth, 2)
    assert planes("o", "model").sum(axis=(1, 2)) == pytest.approx(smooth(CENTRES), abs=3e-3)
    assert planes("o", "image")[:, *PLACE] == pytest.approx(truth, abs=0.01)
    assert spectrum_in("MODEL_DATA") == pytest.approx(smooth(FREQUENCY), abs=3e-3)
    listed = "predict --ms a.ms --model o-sources.txt --model-column LISTED"
    assert run(listed.split()) == 0
    assert spectrum_in("LISTED") == pytest.approx(smooth(FREQUENCY), abs=3e-3)
    ours(f"{GRID} -subtract-model -name left")
    np.testing.assert_allclose(planes("left", "dirty"), planes("o", "residual"), atol=3e-4)


def test_a_flagged_band_gets_the_power_law_of_the_others(here):
    with tables.table("a.ms", readonly=False, ack=False) as table:
        flags = table.getcol("FLAG")
        flags[:, IN_LINE] = flags[::2, 0] = True
        table.putcol("FLAG", flags)
    ours(f"{CLEAN} -fit-spectral-log-pol 2 -save-source-list -pol IQ -name o")
    continuum = source(1.0, PLACE, fraction=0.2, angle=20)[0]
    assert spectrum_in("MODEL_DATA") == pytest.approx(continuum["I"], abs=3e-3)
    assert planes("o", "Q-model")[3].sum() == pytest.approx(continuum["Q"][6:8].mean(), abs=3e-3)
    fields = Path("o-sources.txt").read_text().splitlines()[1].split(",")
    assert float(fields[5].strip("[]")) == pytest.approx(-0.7, abs=0.01)
    assert "true" in fields


@pytest.mark.parametrize("place", [(0.3, 20.4), (30.5, 19.5)], ids=["edge", "tight mask"])
def test_a_source_that_the_image_cannot_hold_whole_keeps_its_line(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = polarised_rows([absorbed_point(place)])
    rows["FLAG"][::2, 0] = True
    write_set("a.ms", rows)
    mask = np.zeros((SIZE, SIZE), "f4")
    mask[:6] = mask[30:32, 19:21] = 1
    fits.writeto("mask.fits", mask)
    ours(f"{CLEAN} -fit-spectral-pol 2 -fits-mask mask.fits -name o")
    truth = absorbed_point()[0]["I"].reshape(8, 2).mean(axis=1)
    smooth = np.polynomial.Polynomial.fit(CENTRES, truth, 1, w=np.sqrt([0.75, *[1] * 7]))
    assert spectrum_in("MODEL_DATA", place) == pytest.approx(smooth(FREQUENCY), abs=3e-3)
    ours(f"{GRID} -subtract-model -name left")
    np.testing.assert_allclose(planes("left", "dirty"), planes("o", "residual"), atol=1e-4)


def test_an_empty_mask_leaves_nothing_to_fit(here):
    fits.writeto("mask.fits", np.zeros((SIZE, SIZE), "f4"))
    flags = "-channels-out 2 -fit-spectral-log-pol 2 -fits-mask mask.fits -save-source-list"
    ours(f"{CLEAN} {flags} -interval 0 2 -name o")
    assert not fits.getdata("o-MFS-model.fits").any()
    assert not spectrum_in("MODEL_DATA").any()
    assert len(Path("o-sources.txt").read_text().splitlines()) == 1


@needs_wsclean
@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "-fit-spectral-pol 3 -deconvolution-channels 3",
        # A sum of CLEAN's power laws is no power law, so it takes the point in one step.
        "-fit-spectral-log-pol 2 -niter 1 -gain 1",
    ],
)
def test_the_spectra_are_wscleans(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated_polarised(tmp_path, nchan=16, ntime=4, feeds="linear").rename("a.ms")
    with tables.table("a.ms", readonly=False, ack=False) as table:
        data = table.getcol("DATA")
        data[...] = absorbed_point()[0]["I"][:, None] * [1, 0, 0, 1]
        table.putcol("DATA", data + 0.01 * np.random.default_rng(0).standard_normal(data.shape))
        flags_of_data = table.getcol("FLAG")
        flags_of_data[::2, :4] = True
        table.putcol("FLAG", flags_of_data)
    line = ["wsclean", *f"-use-wgridder {CLEAN} {flags} -name w a.ms".split()]
    subprocess.run(
        line, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=True, capture_output=True
    )
    ours(f"{CLEAN} {flags} -name o")
    for kind in ("model", "residual", "image"):
        own, theirs = (planes(prefix, kind)[:, SIZE // 2, SIZE // 2] for prefix in "ow")
        assert own == pytest.approx(theirs, abs=0.01), kind


@needs_mpi
@pytest.mark.slow
def test_ranks_that_solve_bands_apart_fit_them_together(here):
    line = f"{GRID} -channels-out 3 -niter 9 -fit-spectral-pol 1 -name o a.ms"
    program = sys.executable, "-c", "from pfb_faceted.cli.wsclean import main; main()"
    finish(launch(2, *line.split(), program=program))
    fluxes = [fits.getdata(f"o-000{n}-model.fits").sum() for n in range(3)]
    assert fluxes == pytest.approx([absorbed_point()[0]["I"].mean()] * 3, abs=0.01)


@pytest.mark.parametrize("width", [1e-4, 0.5])
@pytest.mark.parametrize("is_logarithmic", [False, True])
def test_a_spectrum_of_the_fitted_form_is_kept_with_its_slope(width, is_logarithmic):
    frequency = 1e9 * (1 + width * np.linspace(-1, 1, 9))

    def truth(at):
        if is_logarithmic:
            return -2 * np.exp(np.polyval([0.02, 0.1, -0.3, 0], np.log(at / 1e9) / width))
        return np.polyval([0.5, 1, -3, 0.2], (at / 1e9 - 1) / width)

    weight = np.array([1, 2, 0, 1, 3, 1, 1, 2, 0.0])
    fit = SpectralFit(frequency, weight, 4, None, is_logarithmic)
    spectra = fit.of((truth(frequency) * (weight > 0))[None], 1e9)
    step = 1e-4 * width
    for at in frequency:
        slope = (truth(at * (1 + step)) - truth(at * (1 - step))) / (2 * step)
        assert np.ravel(spectra.at(at)) == pytest.approx([truth(at), slope], rel=1e-4)


def test_no_power_law_is_fitted_through_zero_or_runs_away():
    values = np.array([[1, 1, 0.5, 0.5, -1, -1], [1e-9, 1e-9, 1e-9, 1e-9, 1, 1], [0.0] * 6])
    fits_of = (SpectralFit(CENTRES[:6], np.ones(6), 2, 3, each) for each in (True, False))
    logarithmic, plain = (each.of(values, 1e9) for each in fits_of)
    np.testing.assert_array_equal(logarithmic.terms, plain.terms)
    assert not logarithmic.is_logarithmic.any()
