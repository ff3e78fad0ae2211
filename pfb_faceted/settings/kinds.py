"""The kinds of value that several options take."""

from pfb_faceted.settings.options import QUARTER_TURN_ARCSEC, Kind, integer, number, several, text
from pfb_faceted.settings.selection_kinds import paths

SIZE = integer(16, 65536)
COUNT = integer(1, 65536)
ANGLE = number(
    "ARCSEC",
    "a positive angle, as in 0.3 or 0.3asec",
    lambda x: 0 < x < QUARTER_TURN_ARCSEC,
    "arcsec",
)
FREQUENCY = number("HZ", "a frequency, as in 1.4e9 or 1.4GHz", lambda x: x >= 0, "Hz")
DISTANCE = number("", "in wavelengths, as in 500 or 2klambda", lambda x: x >= 0, "lambda")
SPECTRUM = text("X|FITS", "a number, or a FITS map the size of the sky", "Union[float, str]")


def _stokes(value: object) -> str:
    letters = str(value).upper().replace(",", "").replace(" ", "")
    if not letters or len(set(letters)) < len(letters) or not set(letters) <= set("IQUV"):
        raise ValueError
    return "".join(letter for letter in "IQUV" if letter in letters)


# The Stokes parameters and the correlations, in the order of a Measurement Set's codes.
PRODUCTS = ("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")
STOKES = Kind("IQUV", "some of the Stokes parameters, as in IQUV, QU or V", _stokes, "str")
MEASUREMENT_SETS = paths("the path of a Measurement Set", "MS")
RUN = text("PREFIX", "the prefix of a run")
MODEL = text(
    "PREFIX|FILE", "the prefix of a run of ours or WSClean's, a FITS model, a source list or a .mds"
)
CUBES = several(text("PREFIX|FILE", "a FITS file, a quoted pattern or the prefix of a run"))
WEIGHT = number("X", "a number from 0 up", lambda x: x >= 0)
POSITIVE_FREQUENCY = number("HZ", FREQUENCY.expected, lambda x: x > 0, "Hz")
VELOCITY = number("", "a velocity, as in -120 or 1500km/s", lambda x: abs(x) < 299792, "km/s")
PREFIX = text("PREFIX", "the start of the outputs' paths, as in out/obs")
