"""Data fidelity: one independent fit for each band, run by that band's owner."""

from collections.abc import Mapping
from typing import Protocol

from pfb_faceted.geometry import Single
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.terms.base import Step


class BandFit(Protocol):
    """A term that sees one whole (y, x) plane."""

    def update(self, extrapolated: Single, pull: Single, step: Step) -> None:
        """As `Term.update`, on planes."""


class DataTerm:
    """Carries planes between the tiles' owners and the bands' owners.

    Args:
        fits: keyed by position in `layout.own_bands`; a band without data has none.
    """

    def __init__(self, layout: Layout, fits: Mapping[int, BandFit]) -> None:
        self.layout, self.fits = layout, fits

    def update(self, extrapolated: Single, pull: Single, step: Step) -> None:
        planes = self.layout.planes(extrapolated)
        with self.layout.adding_planes(pull) as pulls:
            self.layout.threads.map(
                lambda band: self.fits[band].update(planes[band], pulls[band], step), self.fits
            )
