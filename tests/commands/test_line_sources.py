"""`muffin` on lines that pixels cannot hold: masers, and sources outside the image."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from effects import CENTRE, DISH, measured, moved, offset_centre, rows_of
from line_data import CLOUD, SOURCE, channels, flux_near, line_rows, line_set, profile
from observations import Fields, tracks, write_set
from oracles import cube_of

from pfb_faceted.pipeline.stopping import Stopper

COUNT = 8
FREQUENCY = channels(COUNT)
WEIGHTS = "--spatial-weight", 5e-5, "--spectral-weight", 5e-4
ONLY = np.eye(COUNT)
EMISSION = 0.15 * profile(COUNT, 4, 1)
GALAXY = EMISSION, CLOUD, 2.5
# A close pair, one on the cloud, and one whose stamp the image's edge cuts.
MASERS = (
    (30 * ONLY[3], SOURCE, 0),
    (8 * ONLY[3], (31.5, 16.6), 0),
    (3 * ONLY[4], (18.5, 30.5), 0),
    (100 * ONLY[5], (40.5, 45.4), 0.3),
)
OUTSIDE = (3 * EMISSION, (20.3, 70.6), 2), (profile(COUNT, 3, 1), (-70.2, 60.5), 0)


def check_noise(run, path):
    assert not run.err
    assert run.summary["converged"]
    assert max(e["residual_peak"] / e["residual_rms"] for e in run.summary["bands"]) < 6
    with tables.table(str(path), ack=False) as table:
        left = table.getcol("DATA") - table.getcol("MODEL_DATA")
    np.testing.assert_allclose(left.real.std(axis=(0, 2)), 0.03, rtol=0.06)


@pytest.mark.each_cpu_level
def test_masers_between_the_pixels_keep_their_flux(command, tmp_path):
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [GALAXY, *MASERS]))
    run = command("muffin", *given, *WEIGHTS, "--model-column", "MODEL_DATA")
    check_noise(run, given[1])
    fluxes = cube_of(run.prefix, "line-model").sum(axis=(1, 2))
    truth = EMISSION + sum(spectrum for spectrum, *_ in MASERS)
    np.testing.assert_allclose(fluxes, truth, rtol=0.02, atol=0.01)


@pytest.mark.each_cpu_level
def test_lines_outside_the_image_leave_nothing_in_it(command, tmp_path):
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [GALAXY, *OUTSIDE]))
    run = command("muffin", *given, *WEIGHTS, "--model-column", "MODEL_DATA")
    check_noise(run, given[1])
    assert "outside the image" in run.out
    assert cube_of(run.prefix, "line-model").sum() == pytest.approx(EMISSION.sum(), rel=0.05)


@pytest.mark.slow
def test_stops_among_the_sources_change_no_bit(command, monkeypatch, tmp_path):
    rows = line_rows(FREQUENCY, [GALAXY, *MASERS, *OUTSIDE])
    given = "muffin", *line_set(tmp_path / "a.ms", rows), *WEIGHTS, "--nthreads", 1
    looks = count(1)
    stops = set()
    monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) in stops)
    whole = command(*given)
    total = next(looks)
    stops |= {total + int(share * total) for share in (0.1, 0.6)}
    for code in (75, 75, 0):
        resumed = command(*given, "--output-filename", tmp_path / "run", "--resume", code=code)
    for kind in ("model", "residual"):
        np.testing.assert_array_equal(cube_of(whole.prefix, kind), cube_of(resumed.prefix, kind))


def test_a_source_that_the_options_keep_out_is_not_blamed_on_the_data(command, tmp_path):
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [GALAXY, (ONLY[4], SOURCE, 0)]))
    given = "muffin", *given, *WEIGHTS, "--no-continuum", "--iterations", 60
    positive = command(*given, "--positivity", "on")
    assert cube_of(positive.prefix, "model").min() == 0
    mask = np.ones((1, 1, 48, 48))
    mask[..., :20] = 0
    header = fits.getheader(f"{positive.prefix}-MFS-model.fits")
    fits.writeto(tmp_path / "mask.fits", mask, header)
    for run in (positive, command(*given, "--mask", tmp_path / "mask.fits")):
        assert "band 4 holds a source that --mask or --positivity on" in run.err
        assert not run.summary["suspects"]
        assert "noisier" not in run.err


def test_a_maser_keeps_to_the_mask(command, tmp_path):
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [(10 * ONLY[4], SOURCE, 0)]))
    header = fits.getheader(f"{command('dirty', *given).prefix}-MFS-dirty.fits")
    mask = np.zeros((1, 1, 48, 48))
    mask[..., 26:36, 10:20] = 1
    fits.writeto(tmp_path / "mask.fits", mask, header)
    more = "--mask", tmp_path / "mask.fits", "--model-column", "MODEL_DATA"
    run = command("muffin", *given, *WEIGHTS, *more)
    check_noise(run, given[1])
    model = cube_of(run.prefix, "model")
    assert not (model * (1 - mask[0])).any()
    assert flux_near(model, SOURCE)[4] == pytest.approx(10, rel=0.01)


def test_a_mosaic_whose_pointings_have_other_channels(command, tmp_path):
    frequency = channels(12)
    spectrum = 0.5 + 2 * np.isin(np.arange(12), [1, 6])
    cube = np.zeros((12, 48, 48))
    cube[:, 26, 21] = spectrum
    given = ["--nx", 48, "--cell-size", 4, "--beam", f"gaussian:{DISH}"]
    for aim, own in (((30, 5), slice(9)), ((-25, -5), slice(3, None))):
        path = tmp_path / f"{aim[0]}.ms"
        columns = tracks(antennas=16, times=8, metres=2500.0)
        signal = measured(cube[own], columns, frequency[own], aim)
        rows = replace(rows_of(signal, columns, 0.03, frequency[own], abs(aim[0])), width=5e4)
        fields = Fields(["p"], [offset_centre(*aim)])
        write_set(path, moved(rows, CENTRE, fields.centres[0]), fields=fields, spectral_frame=1)
        given += ["--ms", path]
    run = command("muffin", *given, *WEIGHTS)
    assert not run.err
    total, line = (cube_of(run.prefix, kind).sum(axis=(1, 2)) for kind in ("model", "line-model"))
    np.testing.assert_allclose(total, spectrum, rtol=0.02)
    np.testing.assert_allclose(line, spectrum - 0.5, atol=0.02)
