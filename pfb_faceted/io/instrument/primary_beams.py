"""Primary beams: the power in directions about a pointing. They are fixed on the sky."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import LIGHT_SPEED, Float32Array, Float64Array
from pfb_faceted.io.images.fits_axes import is_celestial, pixel_matrix
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.plane_search import find_planes


class Dishes(NamedTuple):
    """The two ends of a baseline.

    Attributes:
        first, second: their diameters in metres; zero where they are not known.
        is_uhf: whether MeerKAT's UHF receivers made the data; None leaves that to the frequency.
    """

    first: float = 0.0
    second: float = 0.0
    is_uhf: bool | None = None


# Takes l, m and the frequency in Hz.
Pattern = Callable[[Float64Array, Float64Array, float, Dishes], Float64Array]

NAMES = "airy, gaussian, vla, meerkat, or a FITS file"
# The half-power width of a tapered dish, in units of λ/D, as ALMA's.
_GAUSSIAN_WIDTH = 1.13
# The diameters of the dish and of its central blockage, in metres.
_VLA_DISH = 25.0
_VLA_BLOCKAGE = 2.5
# katbeam's model of each receiver, and the frequencies in Hz at which it serves.
_UHF = "MKAT-AA-UHF-JIM-2020", 0.5e9, 1.1e9
_L_BAND = "MKAT-AA-L-JIM-2020", 0.84e9, 1.8e9


def is_uhf(lowest: float, highest: float) -> bool | None:
    """Tell whether a range of MeerKAT's frequencies, in Hz, is of its UHF band or of its L band."""
    if lowest < _L_BAND[1]:
        return True if highest < _UHF[2] else None
    return False if highest > _UHF[2] else None


def follows_dishes(text: str) -> bool:
    """Tell whether the pattern that --beam names takes its size from the Measurement Sets."""
    return text.strip().lower() in ("airy", "gaussian") and not Path(text).is_file()


def pattern_named(text: str) -> Pattern:
    """Return the pattern that --beam names: a FITS file, or one of NAMES.

    "airy" and "gaussian" may end in a dish diameter in metres, as in airy:12.
    """
    if "$(" in text or Path(text).is_file():
        return _FitsPattern(text)
    found = re.fullmatch(
        r"(?P<telescope>vla|meerkat)|(?P<shape>airy|gaussian)(?::(?P<diameter>\d+\.?\d*)m?)?",
        text.strip().lower(),
    )
    if not found or float(found["diameter"] or 1) == 0:
        raise OptionError(f"--beam {text} is no file and no known pattern; give {NAMES}.")
    if found["telescope"]:
        return _meerkat if found["telescope"] == "meerkat" else _vla
    shape = found["shape"]
    given_diameter = found["diameter"]

    def pattern(
        east: Float64Array, north: Float64Array, frequency: float, dishes: Dishes
    ) -> Float64Array:
        diameters = [float(given_diameter or own) for own in (dishes.first, dishes.second)]
        if not all(diameters):
            raise OptionError(
                f"The MS gives no dish size; add it in metres, as in --beam {shape}:25."
            )
        per_metre = np.hypot(east, north) * frequency / LIGHT_SPEED
        voltage = _disc if shape == "airy" else _tapered_disc
        first = voltage(per_metre * diameters[0])
        return first * (
            first if diameters[0] == diameters[1] else voltage(per_metre * diameters[1])
        )

    return pattern


def _disc(x: Float64Array) -> Float64Array:
    """Return the voltage pattern of a uniformly illuminated disc, at an offset of x λ/D."""
    phase = np.maximum(np.pi * x, 1e-9)
    return 2 * special.j1(phase) / phase


def _tapered_disc(x: Float64Array) -> Float64Array:
    return 4.0 ** -((x / _GAUSSIAN_WIDTH) ** 2)


def _vla(
    east: Float64Array, north: Float64Array, frequency: float, _dishes: Dishes
) -> Float64Array:
    """Return the power pattern of a uniformly illuminated dish with a central blockage."""
    x = np.hypot(east, north) * frequency / LIGHT_SPEED
    blocked = (_VLA_BLOCKAGE / _VLA_DISH) ** 2
    voltage = (_disc(x * _VLA_DISH) - blocked * _disc(x * _VLA_BLOCKAGE)) / (1 - blocked)
    return voltage**2


def _meerkat(
    east: Float64Array, north: Float64Array, frequency: float, dishes: Dishes
) -> Float64Array:
    from katbeam import JimBeam

    is_low = frequency < 0.9e9 if dishes.is_uhf is None else dishes.is_uhf
    name, lowest, highest = _UHF if is_low else _L_BAND
    if not lowest < frequency < highest:
        raise OptionError(
            f"katbeam has no model at {frequency / 1e6:.0f} MHz; give --beam gaussian or a cube."
        )
    model = JimBeam(name)
    # Beyond its table katbeam keeps the width constant, so scale the offsets with frequency.
    tabulated = np.clip(frequency / 1e6, *model.freqMHzlist[[0, -1]])
    x = np.degrees(east) * frequency / 1e6 / tabulated
    y = np.degrees(north) * frequency / 1e6 / tabulated
    with np.errstate(all="ignore"):
        return np.nan_to_num(model.I(x, y, tabulated), posinf=0)


class _FitsPattern:
    """A power pattern about the reference pixel, or Jones patterns as codex-africanus names them.

    Between planes it is interpolated, and beyond them it narrows with frequency.
    """

    def __init__(self, name: str) -> None:
        self._is_jones = "$(" in name
        self._files = [find_planes(path, "beam") for path in self._paths(name)]
        planes = self._files[0]
        header = planes[0].header
        self._header = header
        if len(planes) > 1 and not all(plane.frequency for plane in planes):
            raise InputError(f"{planes[0].path} has several planes and no FREQ axis; give it one.")
        if not all(header.get(f"CDELT{axis}") for axis in (1, 2)):
            raise InputError(
                f"{planes[0].path} has no pixel size; give it CDELT1 and 2 in degrees."
            )
        if any([p.shape for p in own] != [p.shape for p in planes] for own in self._files):
            raise InputError(f"The files of {name} differ in shape; give those of one beam.")
        self._frequencies = [
            header.get(f"GFREQ{number}", plane.frequency or 0)
            for number, plane in enumerate(planes, 1)
        ]
        self._power = lru_cache(4)(self._read)

    def _paths(self, name: str) -> list[str]:
        if not self._is_jones:
            return [name]
        from africanus.util.beams import beam_filenames

        # casacore's Stokes codes: all linear, all circular, then the parallel hands of each.
        for codes in ([9, 10, 11, 12], [5, 6, 7, 8], [9, 12], [5, 8]):
            try:
                paths = [path for pair in beam_filenames(name, codes).values() for path in pair]
            except ValueError:
                break
            if all(Path(path).is_file() for path in paths):
                return paths
        raise InputError(f"The files of {name} are not all there; check its $(corr) and $(reim).")

    def _read(self, index: int) -> Float32Array:
        planes: list[Plane] = [own[index] for own in self._files]
        if self._is_jones:
            return np.sum([np.nan_to_num(plane.read()) ** 2 for plane in planes], axis=0) / 2
        return np.nan_to_num(planes[0].read()).clip(0)

    def _pixels(self, east: Float64Array, north: Float64Array) -> list[Float64Array]:
        """Return the rows and the columns of offsets in degrees."""
        header = self._header
        offsets = []
        for axis, degrees in ((1, east), (2, north)):
            kind = str(header.get(f"CTYPE{axis}", ""))
            # On the sky's own axes, the reference pixel is the pointing.
            origin = 0 if is_celestial(kind) else header.get(f"CRVAL{axis}", 0)
            offsets.append((-degrees if kind.startswith("-") else degrees) - origin)
        inverse = np.linalg.inv(pixel_matrix(header))
        columns, rows = (by_x * offsets[0] + by_y * offsets[1] for by_x, by_y in inverse)
        return [rows + header.get("CRPIX2", 1) - 1, columns + header.get("CRPIX1", 1) - 1]

    def __call__(
        self, east: Float64Array, north: Float64Array, frequency: float, _dishes: Dishes
    ) -> Float64Array:
        known = self._frequencies
        stretch = frequency / np.clip(frequency, known[0], known[-1]) if known[0] else 1.0
        pixels = self._pixels(np.degrees(east) * stretch, np.degrees(north) * stretch)
        position = float(np.interp(frequency, known, np.arange(len(known))))
        lower, fraction = divmod(position, 1)
        plane = (1 - fraction) * self._power(int(lower))
        if fraction:
            plane = plane + fraction * self._power(int(lower) + 1)
        where = np.broadcast_arrays(*pixels)
        return ndimage.map_coordinates(plane.astype(float), where, order=1, mode="grid-constant")
