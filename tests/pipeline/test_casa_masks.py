"""Masks from CASA's images and region files."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import images
from observations import CELL, GRID, SIZE, observe, write_set
from oracles import cube_of

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
PLACES = (30, 17), (12, 33)


@pytest.fixture
def masked(command, tmp_path):
    """Return a dirty cube's path, and what gives the (band, source) fluxes under a mask."""
    sky = np.zeros((SIZE, SIZE))
    sky[*zip(*PLACES, strict=True)] = 1
    given = "--ms", write_set(tmp_path / "a.ms", observe(sky)), *GRID, "--nband", 2

    def found(mask):
        model = cube_of(command("sara", *given, "--mask", mask, "--max-cycles", 3).prefix, "model")
        return [[bool(plane[place] > 0.2) for place in PLACES] for plane in model]

    return f"{command('dirty', *given).prefix}-cube-dirty.fits", found, given


def test_a_casa_image_masks_each_band(masked, refusal, tmp_path):
    cube, found, given = masked
    values, header = fits.getdata(cube, header=True)
    values = np.zeros_like(values)
    values[0, 0, 24:, :24] = values[0, 1, :24, 24:] = 1
    del header["CASAMBM"]
    fits.writeto(tmp_path / "mask.fits", values, header)
    images.image(str(tmp_path / "mask.fits")).saveas(str(tmp_path / "b.mask"))
    (tmp_path / "b.mask").rename(tmp_path / "a+'b.mask")
    assert found(tmp_path / "a+'b.mask") == [[True, False], [False, True]]
    for folder in (tmp_path / "a.ms", tmp_path / "out0"):
        assert "no CASA image" in refusal("sara", *given, "--mask", folder)


def test_crtf_regions_include_exclude_and_have_frequencies(masked, refusal, tmp_path):
    cube, found, given = masked
    header = fits.getheader(cube)
    world = WCS(header).celestial.pixel_to_world(*PLACES[0][::-1])
    ra = world.ra.to_string("hourangle", sep=":")
    circle = f"circle[[{ra}, {world.dec.to_string(sep='.')}], {3 * CELL}arcsec] coord=J2000"
    in_degrees = f"circle[[{world.ra.deg}deg, {world.dec.deg}deg], {3 * CELL}arcsec]"
    box = "box[[28pix, 8pix], [38pix, 16pix]] coord=image"
    low = f"range=[1Hz, {header['CRVAL3']:.0f}Hz]"
    texts = {
        f"#CRTFv0 CASA Region Text Format version 0\n{circle}\nann {box}\n": [[1, 0], [1, 0]],
        f"{in_degrees} color=red\n": [[1, 0], [1, 0]],
        f"global coord=ICRS\n{in_degrees}\n{box.partition(' coord')[0]}": [[1, 1], [1, 1]],
        f"{circle}, {low}\n{box}\n": [[1, 1], [0, 1]],
        f"#CRTFv0\nbox[[0pix, 0pix], [47pix, 47pix]] coord=image\n-{circle}\n": [[0, 1], [0, 1]],
    }
    for text, expected in texts.items():
        (tmp_path / "a.crtf").write_text(text)
        assert found(tmp_path / "a.crtf") == expected
    for text, cause in (("blob[[1pix]]", "Cannot use"), (f"{box}, range=[1km/s, 2km/s]", "range")):
        (tmp_path / "a.crtf").write_text(f"#CRTFv0\n{text}\n")
        assert cause in refusal("sara", *given, "--mask", tmp_path / "a.crtf")
