"""Quantities, angles and encodings, against their definitions."""

import math

import pytest

from pfb_faceted.core.units import degrees_of, quantity
from pfb_faceted.io.files.text import decoded


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("0.3asec", "arcsec", 0.3),
        ("2 AMIN", "arcsec", 120),
        ("7mas", "arcsec", 7 * 1e-3),
        ("2'", "arcsec", 120),
        ("0.01deg", "arcsec", 36),
        ("1.05GHz", "Hz", 1.05 * 1e9),
        ("1400 mhz", "Hz", 1.4e9),
        ("1e9", "Hz", 1e9),
        ("90m", "s", 5400),
        ("2d", "s", 172800),
        ("500M", "GB", 0.5),
        ("1GiB", "GB", 2**30 / 1e9),
        ("2k", "byte", 2048),
        ("2klambda", "lambda", 2000),
        ("\N{MINUS SIGN}500 m/s", "km/s", -0.5),
    ],
)
def test_quantities(text, unit, value):
    assert quantity(text, unit) == value


@pytest.mark.parametrize("text", ["", "GHz", "1asec", "1 2", "nan", "1e400", "1e308GHz", True])
def test_what_is_no_frequency(text):
    with pytest.raises(ValueError):
        quantity(text, "Hz")


# To the last bit: the journals of `predict` hold checksums of positions.
@pytest.mark.parametrize(
    ("text", "has_hours", "degrees"),
    [
        ("19:39:25.03", True, 15 * (19 + 39 / 60 + 25.03 / 3600)),
        ("19h39m25.03s", False, 15 * (19 + 39 / 60 + 25.03 / 3600)),
        ("01:02:60.0", True, 15 * (1 + 2 / 60 + 60 / 3600)),
        ("14.46h", True, 15 * 14.46),
        ("-63:42:45.6", False, -(63 + 42 / 60 + 45.6 / 3600)),
        ("-63d42m45.6s", True, -(63 + 42 / 60 + 45.6 / 3600)),
        ("-00.42.45.6", True, -(42 / 60 + 45.6 / 3600)),
        ("1.112rad", True, 1.112 * math.degrees(1)),
        ("187 deg", True, 187),
        (1e-5, True, 1e-5),
    ],
)
def test_angles(text, has_hours, degrees):
    assert degrees_of(text, has_hours=has_hours) == degrees


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", ["ms: données.ms\n", "fréq;µJy\n1;2\n", "# 5° ±2 “x”\nnx: 3\n"])
def test_letters_survive_in_short_and_long_files(text, encoding):
    for whole in (text, "nx: 64\n" * 40_000 + text):
        assert decoded(whole.replace("\n", "\r\n").encode(encoding)) == whole
