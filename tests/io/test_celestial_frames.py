"""Phase centres that are not in J2000, against casacore and WSClean."""

import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from casacore import measures, quanta, tables
from conftest import needs_wsclean
from gains import simulated_set
from observations import CELL, SIZE
from oracles import ARCSEC, snr_db

from pfb_faceted import SaraSettings
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import PhaseCentre
from pfb_faceted.io.images.celestial_frames import sky_axes
from pfb_faceted.io.images.wsclean_positions import in_j2000
from pfb_faceted.pipeline.start_and_mask import start_and_mask_of
from pfb_faceted.planning.plan import make_plan

START = 4.1e9


def by_casacore(centre):
    server = measures.measures()
    server.do_frame(server.epoch("TDB", quanta.quantity(START, "s")))
    angles = (quanta.quantity(each, "rad") for each in (centre.ra, centre.dec))
    moved = server.measure(server.direction(centre.frame, *angles), "J2000")
    return PhaseCentre(moved["m0"]["value"], moved["m1"]["value"])


def test_b1950_drifts_with_the_epoch_as_in_casacore():
    for ra, dec in np.random.default_rng(0).uniform([0, -1.4], [6.28, 1.4], (5, 2)):
        centre = PhaseCentre(ra, dec, "B1950")
        assert in_j2000(centre, START).separation(by_casacore(centre)) < 1e-4 * ARCSEC


def test_the_vlas_b1950_is_rephased_from_its_own_epoch():
    centre = PhaseCentre(3.26, 0.04, "B1950_VLA")
    towards = sky_axes(centre, "J2000")[2]
    assert np.linalg.norm(towards - sky_axes(by_casacore(centre), "J2000")[2]) < 2e-3 * ARCSEC


@needs_wsclean
@pytest.mark.parametrize("frame", ["B1950", "B1950_VLA", "ICRS", "GALACTIC"])
def test_wscleans_files_return_to_the_pixels_that_they_came_from(frame, command, tmp_path):
    ms = simulated_set(tmp_path)
    with tables.table(f"{ms}/FIELD", readonly=False, ack=False) as fields:
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            fields.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": frame})
    line = (
        f"wsclean -j 1 -size {SIZE} {SIZE} -scale {CELL}asec -niter 30 -mgain 0.9 -no-negative"
        " -save-source-list -use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion -reorder"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    words = [*line.split(), "-name", tmp_path / "ws", ms]
    subprocess.run(words, check=True, capture_output=True, env=environment)
    image = tmp_path / "ws-model.fits"
    theirs = np.squeeze(fits.getdata(image))
    for model in (image, tmp_path / "ws-sources.txt"):
        command("predict", "--ms", ms, "--model", model, "--model-column", "OURS")
        with tables.table(str(ms), ack=False) as table:
            assert snr_db(*(table.getcol(name).view("f4") for name in ("MODEL_DATA", "OURS"))) > 55
        for margin in (0, 8):
            grid = {"nx": SIZE + 2 * margin, "cell_size": CELL, "nband": 1}
            given = {"initial_model": model, "mask": image}
            settings = SaraSettings(ms=ms, output_filename="unused", **grid, **given)
            read = start_and_mask_of(settings, make_plan(settings, SerialCommunicator()))
            wanted = np.pad(theirs, margin)
            np.testing.assert_allclose(read.start(0), wanted, atol=5e-3 * wanted.max())
            np.testing.assert_array_equal(read.mask(0), wanted != 0)
