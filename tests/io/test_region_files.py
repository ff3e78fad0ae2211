"""CRTF and DS9 files, against what CASA 6.7 and DS9 8.4 make of them."""

import numpy as np
import pytest

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import ARCSEC, ImageGrid, PhaseCentre
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.region_masks import painted, read_regions

# The right ascension and declination in degrees, and the cell in arcseconds.
NORTH, ZERO, POLE, WIDE = (300, 40.7, 4), (0.01, -30, 4), (100, 89.97, 4), (200, 60, 300)
AT = "[20:00:01.3, +40.41.41]"
Y, X = np.indices((64, 64))

# The number of pixels in CASA's mask, and their sums of x, y and xy.
CASA = [
    (NORTH, "box[[10pix, 10pix], [20pix, 15pix]]", (66, 990, 825, 12375)),
    (NORTH, "box[[20.4pix, 15.6pix], [-10pix, 10.6pix]]", (105, 1050, 1365, 13650)),
    (NORTH, "box[[300.02deg, 40.69deg], [299.99deg, 40.72deg]]", (540, 15390, 19980, 569430)),
    (NORTH, "centerbox[[300deg, 40.7deg], [16arcsec, 24arcsec]]", (35, 1120, 1120, 35840)),
    (NORTH, "centerbox[[20pix, 20pix], [20arcsec, 7pix]]", (35, 700, 700, 14000)),
    (NORTH, f"rotbox[{AT}, [1.5arcmin, 7pix], 25deg]", (159, 4489, 4328, 124575)),
    (NORTH, "rotbox[[20pix, 30pix], [21pix, 7pix], 1rad]", (147, 2940, 4410, 90388)),
    (NORTH, "poly[[10pix, 10pix], [20pix, 10pix], [10pix, 20pix]]", (66, 880, 880, 11495)),
    (
        NORTH,
        "poly[[9pix,9pix], [40pix,9pix], [20pix,20pix], [40pix,45pix], [9pix,30pix]]",
        (554, 11493, 12443, 267706),
    ),
    (NORTH, "circle[[20pix, 27pix], 20arcsec]", (81, 1620, 2187, 43740)),
    (NORTH, "circle[[-3pix, 27pix], 6pix] coord=GALACTIC", (28, 26, 756, 702)),
    (NORTH, "circle[[20h00m01s, 40d42m20s], 5pix]", (76, 2233, 2812, 82621)),
    (NORTH, "annulus[[20pix, 27pix], [3pix, 20arcsec]]", (52, 1040, 1404, 28080)),
    (NORTH, f"ellipse[{AT}, [60arcsec, 22arcsec], 25deg]", (258, 7327, 6996, 193867)),
    (NORTH, "ellipse[[20pix, 27pix], [3pix, 5pix], 0deg]", (45, 900, 1215, 24300)),
    (
        NORTH,
        "ellipse[[76.21deg, 5.62deg], [60arcsec, 22arcsec], 25deg] coord=GALACTIC",
        (257, 2194, 3774, 37943),
    ),
    (
        NORTH,
        "box[[76.2deg, 5.63deg], [76.23deg, 5.64deg]] coord=GALACTIC",
        (241, 4266, 6173, 103593),
    ),
    (
        NORTH,
        "global coord=B1950\nrotbox[[19:58:16, +40.33.30], [90arcsec, 8pix], 9deg]",
        (180, 5739, 5203, 166891),
    ),
    (NORTH, "circle[[317.87deg, 59.28deg], 40arcsec] coord=ECLIPTIC", (311, 11324, 16817, 612378)),
    (
        NORTH,
        f"circle[{AT}, 80arcsec]\n-circle[{AT}, 9pix]\ncircle[{AT}, 3pix]",
        (1030, 29202, 28115, 796444),
    ),
    (
        NORTH,
        "circle[[120deg, -40.7deg], 9pix]\ncircle[[300deg, 40.7deg], 5pix]",
        (81, 2592, 2592, 82944),
    ),
    (NORTH, f"ann circle[{AT}, 9pix]\ncircle[{AT}, 5pix] corr=[I]", (79, 2235, 2156, 60989)),
    (ZERO, "box[[00:00:05, -30.01.01], [23:59:58, -29.59.30]]", (529, 18515, 14812, 518420)),
    (
        ZERO,
        "poly[[0.02deg, -30.01deg], [-0.01deg, -30.02deg], [359.99deg, -29.98deg]]",
        (419, 16647, 12141, 487342),
    ),
    (POLE, "circle[[0deg, 90deg], 50arcsec]", (355, 11360, 19897, 636704)),
    (POLE, "centerbox[[130deg, 89.97deg], [70arcsec, 30arcsec]]", (131, 2427, 4666, 85278)),
    (POLE, "box[[80deg, 89.96deg], [130deg, 89.98deg]]", (374, 11149, 12616, 375230)),
    (WIDE, "ellipse[[203deg, 61deg], [1deg, 0.3deg], 25deg]", (137, 1992, 6086, 86736)),
    (WIDE, "rotbox[[203deg, 61deg], [2deg, 0.6deg], 25deg]", (173, 2520, 7676, 114523)),
]
# A region on the sky, and as DS9 saves it in the image's pixels.
DS9 = [
    (
        'fk5;ellipse(20:00:01.3,+40:41:41,60",22",25)',
        "ellipse(29.303802,28.250114,15,5.5,24.999044)",
    ),
    ("galactic;box(76.21,5.62,1.5',0.5',25)", "box(9.4225283,15.721878,22.5,7.5,326.28287)"),
    ("fk4;box(19h58m16s,40d33m30s,0.02,0.01,9)", "box(32.826195,29.912935,18,9,8.6808353)"),
    (
        'galactic;panda(76.21,5.62,10,100,2,20",80",1)',
        "panda(9.4225283,15.721878,311.28287,401.28287,2,5,20,1)",
    ),
    (
        'galactic;epanda(76.21,5.62,10,100,1,20",10",120",60",1,20)',
        "epanda(9.4225283,15.721878,311.28287,401.28287,1,5,2.5,30,15,1,321.28287)",
    ),
    ("circle(20:00:01,40:42:09,0.5')", "circle(30.157103,35.250067,7.5)"),
    ("image;circle(300d,40.71d,5.5)", "circle(33,42,5.5)"),
    (
        "icrs;polygon(300,40.7,300.02,40.69,300.01,40.72)",
        "polygon(32.991134,33.005272,19.342667,24.006826,26.169975,51.00566)",
    ),
]


@pytest.fixture
def mask_of(tmp_path):
    def read(text, field=NORTH, side=64):
        ra, dec, cell = field
        grid = ImageGrid(side, side, cell * ARCSEC)
        coordinates = ImageCoordinates(grid, PhaseCentre(*np.radians([ra, dec])), "LSRK", 5e9)
        (tmp_path / "a").write_text(text)
        return painted(read_regions(str(tmp_path / "a"), coordinates), grid.box, is_full=False)

    return read


@pytest.mark.parametrize(("field", "text", "sums"), CASA)
def test_crtf_gives_casas_pixels(field, text, sums, mask_of):
    mask = mask_of(text, field)
    assert (mask.sum(), X[mask].sum(), Y[mask].sum(), (X * Y)[mask].sum()) == sums


def test_crtf_as_viewers_and_people_write_it(mask_of):
    plain = mask_of(f"circle[{AT}, 30arcsec]")
    for text in (
        f"#CRTFv0 CASA Region Text Format version 0\ncircle [{AT}, 0.5arcmin] coord=J2000,"
        " corr=[I], linewidth=1, linestyle=-, symsize=1, symthick=1, color=2EE6D6,"
        ' font="Noto Sans", fontsize=11, fontstyle=normal, usetex=false,'
        ' label="coord=B1950, [a] #1", labeloff=[1, 2]\n',
        f"global coord=B1950\n\n  + Circle[ {AT} , 30 arcsec ], coord = j2000  # the core",
        f"text[{AT}, 'a, b']\nsymbol[{AT}, .]\nline[{AT}, {AT}]\ncircle[{AT}, 7.5pix]",
        'circle[[20:00:01.3, +40:41:41], 30"]',
    ):
        np.testing.assert_array_equal(mask_of(text), plain)


def test_pixels_as_astropys_regions_writes_them(mask_of):
    text = "#CRTFv0\nglobal coord=IMAGE\nrotbox[[20.0deg, 30.0deg], [6.0deg, 4.0deg], 90.0deg]\n"
    np.testing.assert_array_equal(mask_of(text), (abs(X - 20) <= 2) & (abs(Y - 30) <= 3))


def test_a_box_about_a_pixel_keeps_its_whole_outline(mask_of):
    expected = (abs(X - 20) <= 2) & (abs(Y - 30) <= 3)
    for text in (
        "centerbox[[20pix, 30pix], [4pix, 24arcsec]]",
        "rotbox[[20pix, 30pix], [6pix, 4pix], 90deg]",
        "image; box(21,31,4,6)",
        "polygon 19 28 23 28 23 34 19 34",
    ):
        np.testing.assert_array_equal(mask_of(text, POLE), expected)


@pytest.mark.parametrize(("on_sky", "in_pixels"), DS9)
def test_ds9_regions_lie_where_ds9_puts_them(on_sky, in_pixels, mask_of):
    expected = mask_of(in_pixels)
    assert expected.sum() > 50
    np.testing.assert_array_equal(mask_of(on_sky), expected)


def test_ds9s_ecliptic_is_that_of_the_images_date(mask_of):
    mask = mask_of('ecliptic;circle(318.11,59.28,25")')
    assert (X[mask].mean() + 1, Y[mask].mean() + 1) == pytest.approx((37.36, 56.53), abs=0.2)


def test_the_shapes_of_ds9(mask_of):
    x, y = X - 30, Y - 20
    squared = x**2 + y**2
    ring = (squared > 9) & (squared <= 100)
    oval = (x**2 + 4 * y**2 > 16) & (x**2 + 4 * y**2 <= 144)
    frame = np.maximum(2 * abs(x), abs(y))
    shapes = {
        "circle(31,21,5)": squared <= 25,
        "annulus(31,21,3,7,10)": ring,
        "annulus 31 21 0 10 n=4": squared <= 100,
        "ellipse(31,21,2,4,6,12,90)": oval,
        "box(31,21,2,4,6,12,0)": (frame > 2) & (frame <= 6),
        "panda(31,21,270,45,3,3,10,2)": ring & (x >= 0) & (y <= x),
        "panda(31,21,0,360,4,3,10,1)": ring,
        "epanda(31,21,0,90,1,2,4,6,12,1,90)": oval & (x <= 0) & (y >= 0),
        "bpanda(31,21,0,180,1,2,4,6,12,1,0)": (frame > 2) & (frame <= 6) & (y >= 0),
    }
    for text, expected in shapes.items():
        np.testing.assert_array_equal(mask_of(text), expected, text)


def test_a_file_of_ds9_with_exclusions_marks_and_other_fields(mask_of):
    text = """# Region file format: DS9 version 4.1
global color=green dashlist=8 3 font="helvetica 10 normal roman" include=1 source=1
fk5; circle(120,-40.7,80"); box(30,0,1,1,0); polygon(120,-40,121,-40,121,-41); circle(303,41,1)
image
-circle(31,21,2) # text={a; circle(9,9,9) include=1}
circle(36,21,1) # include=0
# composite(31,21,0) || composite=1
circle(31,21,8) || # color=#f00 text="it's; here"
point(5,5) # point=x
# text(9,9) text={circle(9,9,9)}
line(1,1,60,60) # line=0 0
circle point 7 7
"""
    radius = np.hypot(X - 30, Y - 20)
    expected = (radius <= 8) & (radius > 2) & (np.hypot(X - 35, Y - 20) > 1)
    np.testing.assert_array_equal(mask_of(text), expected)


def test_a_region_far_larger_than_a_tall_image(mask_of):
    y, x = np.indices((600, 600))
    text = "poly[[-1e6pix, -1e6pix], [1e6pix, 1e6pix], [-1e6pix, 1e6pix]]"
    np.testing.assert_array_equal(mask_of(text, side=600), y >= x)
    assert mask_of("fk5; circle(310,45,30)", side=600).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"#CRTFv0\ncircel[{AT}, 3pix]", "line 2, circel is no shape"),
        (f"circle[{AT}]", "should read circle"),
        (f"circle[{AT}, 3]", "3 is no length"),
        (f"circle[{AT}, -3pix]", "negative"),
        ("circle[[300deg, 3pix], 3pix]", "mix pixels and angles"),
        ("circle[[40deg, 300deg], 3pix]", "beyond the pole"),
        (f"annulus[{AT}, [5pix, 3pix]]", "inner radius"),
        (f"circle[{AT}, 3pix] coord=AZEL", "coord=AZEL"),
        (f"circle[{AT}, 3pix] rnage=[1GHz, 2GHz]", "rnage"),
        (f"circle[{AT}, 3pix] range=[1GHz]", "two ends"),
        (f"circle[{AT}, 3pix] range=[1, 2]", "1 is no frequency"),
        (f"circle[{AT}, 3pix] range=[1km/s, 2km/s]", "restfreq"),
        (f"circle[{AT}, 3pix] range=[1GHz, 2GHz], frame=MARS", "frame=MARS"),
        (f"circle[{AT}, 3pix] range=[0m/s, 4e5km/s], restfreq=1GHz", "speed of light"),
        (f"ann circle[{AT}, 3pix]", "holds no regions"),
        ("fk5\ncircle(300,40)", "line 2, it should read circle"),
        ("polygon(1,1,5,5,1,9,3)", "should read polygon"),
        ("fk5;circle(300,40,3x)", "3x is no number"),
        ("linear;circle(1,1,1)", "linear is no"),
    ],
)
def test_a_line_that_cannot_be_read_is_named(text, cause, mask_of):
    with pytest.raises(InputError, match=cause):
        mask_of(text)
