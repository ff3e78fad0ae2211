"""The store of direction-dependent gains; docs/calibration.md gives the format."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pfb_faceted.core.errors import check_format
from pfb_faceted.core.geometry import Complex64Array, Float64Array, PhaseCentre
from pfb_faceted.io.files.zarr_stores import open_group, reading
from pfb_faceted.io.instrument.solution_intervals import Intervals
from pfb_faceted.operators.measurement.gain_basis import exponents

FORMAT, FORMAT_VERSION, MODEL = "pfb-faceted gains", 1, "model.fits"
_REMEDY = "give --dde-table a store of calibrate's, or a term of QuartiCal's gains"
_HIGHEST_DEGREE = 6


@dataclass(frozen=True)
class GainStore:
    """Gains that are polynomials in x = l / scale and y = m / scale about `centre`.

    Attributes:
        reference: the (term,) monomials where most of the flux is.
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
    return Path(path, "frequency/.zarray").exists()


def write_store(path: Path, store: GainStore) -> None:
    root = open_group(path, "w")
    root.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        degree=store.degree,
        ra=store.centre.ra,
        dec=store.centre.dec,
        coordinates=store.centre.frame,
        scale=store.scale,
        reference=store.reference.tolist(),
    )
    root["frequency"] = store.frequency
    for number, (own, gains) in enumerate(zip(store.measurement_sets, store.gains, strict=True)):
        group = root.create_group(f"set{number}")
        group.attrs["name"] = own.name
        group.update(start=own.start, stop=own.stop, scan=own.scans, gains=gains)
        group["antenna"] = np.array(own.antennas)


def read_store(path: str) -> GainStore:
    with reading(path, _REMEDY):
        root = open_group(Path(path))
        facts, frequency = root.attrs, np.array(root["frequency"], float)
        if facts["format"] != FORMAT:
            raise ValueError("it is of another kind")
        check_format(path, facts["format_version"], FORMAT_VERSION)
        if facts["degree"] not in range(_HIGHEST_DEGREE + 1) or not facts["scale"] > 0:
            raise ValueError(
                f"its degree must be from 0 to {_HIGHEST_DEGREE}, and its scale positive"
            )
        terms, measurement_sets, gains = len(exponents(facts["degree"])), [], []
        for number in range(max(len(list(root.group_keys())), 1)):
            group = open_group(Path(path, f"set{number}"))
            start, stop = (np.array(group[name], float) for name in ("start", "stop"))
            scans, names = (
                np.array(group.get("scan", range(len(start)))),
                [*map(str, group["antenna"][:])],
            )
            measurement_sets.append(
                Intervals(str(group.attrs.get("name", "")), start, stop, names, scans)
            )
            gains.append(np.array(group["gains"], np.complex64))
            if (
                gains[-1].shape != (len(frequency), len(stop), len(names), terms)
                or not gains[-1].size
            ):
                raise ValueError(f"the gains of MS{number} are not (band, interval, antenna, term)")
            if start.shape != stop.shape or np.any(np.diff(start) < 0):
                raise ValueError(f"the intervals of MS{number} do not ascend")
        reference = np.array(facts.get("reference", np.eye(terms)[0]), float).reshape(terms)
        centre = PhaseCentre(float(facts["ra"]), float(facts["dec"]), facts.get("frame", "J2000"))
        return GainStore(
            facts["degree"], centre, facts["scale"], reference, frequency, measurement_sets, gains
        )
