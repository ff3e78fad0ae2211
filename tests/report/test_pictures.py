"""The images of the report keep their values within their size."""

import base64
import io

import numpy as np
import pytest
from PIL import Image

from pfb_faceted.report.pictures import TILE, packed


def codes_of(url):
    return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("L"))


def unpacked(picture, shape):
    reduction = picture["reduction"]
    codes = codes_of(picture["whole"]).repeat(reduction, 0).repeat(reduction, 1)
    codes = np.pad(codes[: shape[0], : shape[1]], [(0, -side % TILE) for side in shape])
    for number, place in enumerate(picture.get("tiles", ())):
        atlas = codes_of(picture["atlas"])
        source, target = (
            tuple(slice(TILE * e, TILE * e + TILE) for e in divmod(at, array.shape[1] // TILE))
            for at, array in ((number, atlas), (place, codes))
        )
        codes[target] = atlas[source]
    codes = codes[: shape[0], : shape[1]].astype(int)
    values = picture["soft"] * np.sinh((codes - picture["zero"]) * picture["step"])
    return np.where(codes, values, np.nan)


@pytest.mark.parametrize("allowed", [1e6, 1e5, 3e4])
def test_sources_keep_their_values_within_the_size(allowed):
    generator = np.random.default_rng(0)
    image = generator.standard_normal((701, 650)).astype(np.float32)
    places = tuple(generator.integers(20, 650, (2, 6)))
    image[places] = 10, -30, 100, 1e3, 1e4, 1e5
    image[:9] = np.nan
    picture = packed(image, allowed)
    assert 0.75 * (len(picture["whole"]) + len(picture.get("atlas", ""))) < allowed + 100
    assert (picture["reduction"] == 1) == (allowed == 1e6)
    values = unpacked(picture, image.shape)
    np.testing.assert_allclose(values[places], image[places], rtol=0.07)
    assert np.isnan(values[:9]).all()
    assert np.median(np.abs(values[20:])) == pytest.approx(0.674, rel=0.15)


@pytest.mark.parametrize("value", [0, np.nan, -3])
def test_a_flat_image_is_packed(value):
    image = np.full((20, 30), value, np.float32)
    np.testing.assert_allclose(unpacked(packed(image, 1e4), image.shape), image, rtol=0.01)
