"""A mask that leaves no pixel, as a pipeline makes when its source finder has found nothing."""

import shutil

import numpy as np
from astropy.io import fits
from casacore import tables
from observations import CELL, SIZE

from pfb_faceted.cli.main import run
from pfb_faceted.cli.wsclean import dispatch


def test_pfb_wsclean_goes_on_with_an_empty_model(clean_set, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(clean_set, "a.ms")
    fits.writeto("m.fits", np.zeros((1, 1, SIZE, SIZE), "f4"))
    line = f"-size {SIZE} {SIZE} -scale {CELL}asec -niter 99 -mgain 0.8 -fits-mask m.fits"
    line += " -channels-out 2 -join-channels -save-source-list -name o a.ms"
    assert run(line.split(), dispatch) == 0
    assert "leaves no pixel" in capsys.readouterr().err
    model, image, dirty = (fits.getdata(f"o-MFS-{n}.fits") for n in ("model", "image", "dirty"))
    assert not model.any()
    assert dirty.max() > 0.1
    np.testing.assert_allclose(image, dirty, atol=5e-4 * dirty.max())
    with tables.table("a.ms", ack=False) as table:
        assert not table.getcol("MODEL_DATA").any()
