"""Primary beams: the power in directions about a pointing. They are fixed on the sky."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import LIGHT_SPEED, Float32Array, Float64Array
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.plane_search import find_planes

# Takes l, m, the frequency in Hz and the MS's dish diameter in metres.
Pattern = Callable[[Float64Array, Float64Array, float, float | None], Float64Array]

NAMES = "airy, gaussian, vla, meerkat, or a FITS file"
# The half-power width of a tapered dish, in units of λ/D, as ALMA's.
_GAUSSIAN_WIDTH = 1.13
# The diameters of the dish and of its central blockage, in metres.
_VLA_DISH = 25.0
_VLA_BLOCKAGE = 2.5
# katbeam's models, by the highest frequency that each serves.
_MEERKAT = {"MKAT-AA-UHF-JIM-2020": 0.9e9, "MKAT-AA-L-JIM-2020": 1.8e9}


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
        east: Float64Array, north: Float64Array, frequency: float, dish: float | None
    ) -> Float64Array:
        diameter = float(given_diameter or dish or 0)
        if not diameter:
            raise OptionError(
                f"The MS gives no dish size; add it in metres, as in --beam {shape}:25."
            )
        x = np.hypot(east, north) * diameter * frequency / LIGHT_SPEED
        if shape == "airy":
            return _disc(x) ** 2
        return 16.0 ** -((x / _GAUSSIAN_WIDTH) ** 2)

    return pattern


def _disc(x: Float64Array) -> Float64Array:
    """Return the voltage pattern of a uniformly illuminated disc, at an offset of x λ/D."""
    phase = np.maximum(np.pi * x, 1e-9)
    return 2 * special.j1(phase) / phase


def _vla(
    east: Float64Array, north: Float64Array, frequency: float, _dish: float | None
) -> Float64Array:
    """Return the power pattern of a uniformly illuminated dish with a central blockage."""
    x = np.hypot(east, north) * frequency / LIGHT_SPEED
    blocked = (_VLA_BLOCKAGE / _VLA_DISH) ** 2
    voltage = (_disc(x * _VLA_DISH) - blocked * _disc(x * _VLA_BLOCKAGE)) / (1 - blocked)
    return voltage**2


def _meerkat(
    east: Float64Array, north: Float64Array, frequency: float, _dish: float | None
) -> Float64Array:
    from katbeam import JimBeam

    names = [name for name, highest in _MEERKAT.items() if 0.5e9 < frequency < highest]
    if not names:
        raise OptionError(
            f"katbeam has no model at {frequency / 1e6:.0f} MHz; give --beam gaussian or a cube."
        )
    model = JimBeam(names[0])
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
        return np.nan_to_num(planes[0].read())

    def __call__(
        self, east: Float64Array, north: Float64Array, frequency: float, _dish: float | None
    ) -> Float64Array:
        known = self._frequencies
        stretch = frequency / np.clip(frequency, known[0], known[-1]) if known[0] else 1.0
        pixels = []
        for axis, cosine in ((2, north), (1, east)):
            sign = -1 if str(self._header.get(f"CTYPE{axis}", "")).startswith("-") else 1
            steps = sign * np.degrees(cosine) * stretch / self._header[f"CDELT{axis}"]
            pixels.append(steps + self._header.get(f"CRPIX{axis}", 1) - 1)
        position = float(np.interp(frequency, known, np.arange(len(known))))
        lower, fraction = divmod(position, 1)
        plane = (1 - fraction) * self._power(int(lower))
        if fraction:
            plane = plane + fraction * self._power(int(lower) + 1)
        where = np.broadcast_arrays(*pixels)
        return ndimage.map_coordinates(plane.astype(float), where, order=1, mode="grid-constant")
