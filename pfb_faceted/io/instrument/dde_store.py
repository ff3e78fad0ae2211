"""The store of direction-dependent gains; docs/formats.md gives the format."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pfb_faceted.core.errors import check_format
from pfb_faceted.core.geometry import Complex64Array, Float64Array, PhaseCentre
from pfb_faceted.io.files.zarr_stores import open_group, reading
from pfb_faceted.io.instrument.solution_intervals import Intervals
from pfb_faceted.jones.polynomials import exponents

FORMAT = "pfb-faceted gains"
FORMAT_VERSION = 1
MODEL = "model.fits"
_REMEDY = "give --dde-table a store of calibrate's, or a term of QuartiCal's gains"
_HIGHEST_DEGREE = 6


@dataclass(frozen=True)
class GainStore:
    """Gains that are polynomials in x = l / scale and y = m / scale about `centre`.

    Attributes:
        reference: the (term,) monomials where most of the flux is.
        frequency: (band,) in Hz.
        measurement_sets: the solution intervals of each.
        gains: for each of `measurement_sets`, (band, interval, antenna, term); NaN where flagged.
    """

    degree: int
    centre: PhaseCentre
    scale: float
    reference: Float64Array
    frequency: Float64Array
    measurement_sets: list[Intervals]
    gains: list[Complex64Array]


def is_gain_store(path: str) -> bool:
    """Return whether a path looks like a store that `write_store` wrote."""
    return Path(path, "frequency/.zarray").exists()


def write_store(path: Path, store: GainStore) -> None:
    """Write the gains as a zarr group, replacing any at `path`."""
    root = open_group(path, "w")
    root.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        degree=store.degree,
        ra=store.centre.ra,
        dec=store.centre.dec,
        frame=store.centre.frame,
        scale=store.scale,
        reference=store.reference.tolist(),
    )
    root["frequency"] = store.frequency
    for number, (intervals, gains) in enumerate(
        zip(store.measurement_sets, store.gains, strict=True)
    ):
        group = root.create_group(f"set{number}")
        group.attrs["name"] = intervals.name
        group.update(start=intervals.start, stop=intervals.stop, scan=intervals.scans, gains=gains)
        group["antenna"] = np.array(intervals.antennas)


def read_store(path: str) -> GainStore:
    """Read and check a store; raise InputError if it is malformed."""
    with reading(path, _REMEDY):
        root = open_group(Path(path))
        attrs = root.attrs
        frequency = np.array(root["frequency"], float)
        if attrs["format"] != FORMAT:
            raise ValueError("it is of another kind")
        check_format(path, attrs["format_version"], FORMAT_VERSION)
        if attrs["degree"] not in range(_HIGHEST_DEGREE + 1) or not attrs["scale"] > 0:
            raise ValueError(
                f"its degree must be from 0 to {_HIGHEST_DEGREE}, and its scale positive"
            )
        terms = len(exponents(attrs["degree"]))
        measurement_sets = []
        gains = []
        for number in range(max(len(list(root.group_keys())), 1)):
            group = open_group(Path(path, f"set{number}"))
            start = np.array(group["start"], float)
            stop = np.array(group["stop"], float)
            scans = np.array(group.get("scan", range(len(start))))
            antennas = [str(antenna) for antenna in group["antenna"][:]]
            name = str(group.attrs.get("name", ""))
            measurement_sets.append(Intervals(name, start, stop, antennas, scans))
            gains.append(np.array(group["gains"], np.complex64))
            expected_shape = (len(frequency), len(stop), len(antennas), terms)
            if gains[-1].shape != expected_shape or not gains[-1].size:
                raise ValueError(
                    f"the gains of set{number} are not (band, interval, antenna, term)"
                )
            if start.shape != stop.shape or np.any(np.diff(start) < 0):
                raise ValueError(f"the intervals of set{number} do not ascend")
        reference = np.array(attrs.get("reference", np.eye(terms)[0]), float).reshape(terms)
        centre = PhaseCentre(float(attrs["ra"]), float(attrs["dec"]), attrs.get("frame", "J2000"))
        return GainStore(
            attrs["degree"], centre, attrs["scale"], reference, frequency, measurement_sets, gains
        )
