"""The flags that `pfb-wsclean` passes over do not change WSClean's weights, dirty image or PSF."""

import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from conftest import needs_wsclean
from polarised_data import simulated_polarised

from pfb_faceted.settings.wsclean_flags import FLAGS

LINE = "-j 1 -size 64 64 -scale 4asec -weight briggs 0 -channels-out 2 -join-channels -make-psf"
# Any other value is 3. Some flags need another beside them.
VALUES = {
    "gain": "0.2",
    "local-rms-method": "rms-with-min",
    "local-rms-image": "plain-MFS-dirty.fits",
    "multiscale-shape": "gaussian",
    "major-iteration-mode": "single",
    "component-optimization": "linear",
    "dd-psf-grid": "1 1",
    "gridder": "wgridder",
    "wgridder-accuracy": "1e-5 -use-wgridder",
    "idg-mode": "hybrid",
    "direct-ft-precision": "double",
    "baseline-averaging": "3 -no-update-model-required",
    "reuse-psf": "plain",
    "channel-to-node": "0,0",
    "model-storage-manager": "default",
    "beam-model": "Hamaker",
    "beam-mode": "element",
    "beam-normalisation-mode": "none",
}
for gridder in ("", "wstack-"):
    VALUES |= {f"{gridder}grid-mode": "bn", f"{gridder}kernel-size": "9"}
    VALUES |= {f"{gridder}oversampling": "255", f"{gridder}nwlayers-for-size": "128 128"}
ABSENT = ("Unknown parameter", "not compiled with")


def wsclean(folder, prefix, words=""):
    """Return the planes and their sums of weights, or None if this WSClean lacks the flag."""
    line = ["wsclean", *f"{LINE} -name {prefix} {words} a.ms".split()]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    if any(sign in done.stdout + done.stderr for sign in ABSENT):
        return None
    assert not done.returncode, (words, done.stderr[-300:])
    paths = [folder / f"{prefix}-000{n}-{kind}.fits" for n in (0, 1) for kind in ("dirty", "psf")]
    return [(fits.getdata(path), fits.getval(path, "WSCIMGWG")) for path in paths]


def change(plain, other):
    """Return the greatest relative changes in a plane and in a sum of weights."""
    pairs = zip(plain, other, strict=True)
    return np.max([(np.abs(a - b).max() / a.max(), abs(x / y - 1)) for (a, x), (b, y) in pairs], 0)


@needs_wsclean
@pytest.mark.slow
def test_no_unneeded_flag_changes_the_dirty_image_or_the_psf(tmp_path):
    simulated_polarised(tmp_path, nchan=4, ntime=4).rename(tmp_path / "a.ms")
    plain = wsclean(tmp_path, "plain")
    tried = []
    for flag in (each for each in FLAGS.values() if each.treatment == "unneeded"):
        values = VALUES.get(flag.name, "3 " * len(flag.values))
        if other := wsclean(tmp_path, flag.name, f"-{flag.name} {values}"):
            tried.append(flag.name)
            of_planes, of_weights = change(plain, other)
            # WSClean's default gridder is itself two percent from the direct sum.
            assert of_planes < (0.03 if "gridders" in flag.ours else 1e-5), flag.name
            assert of_weights < 1e-5, flag.name
    assert len(tried) > 50
    # Two that were once called unneeded.
    assert change(plain, wsclean(tmp_path, "direct", "-direct-ft"))[1] > 1e-3
    assert change(plain, wsclean(tmp_path, "corrected", "-spectral-correction 1e9 1,-1"))[0] > 0.02
