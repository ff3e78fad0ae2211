"""Data fidelity: one independent fit for each band, run by that band's owners."""

from collections.abc import Iterator, Mapping

from pfb_faceted.geometry import Single
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.state import Patch
from pfb_faceted.terms.base import Step, Term


class DataTerm:
    """Carries planes between the tiles' owners and the bands' owners.

    Args:
        fits: terms that see one whole (y, x) plane, keyed by position in `layout.own_bands`. A
            band without data has none.
    """

    def __init__(self, layout: Layout, fits: Mapping[int, Term]) -> None:
        self.layout, self.fits = layout, fits

    def updating(self, extrapolated: Single, pull: Single, step: Step) -> Iterator[None]:
        """Do `Term.update`, pausing for other work while planes travel out and again back."""
        layout = self.layout
        arrival = layout.fetch_planes(extrapolated)
        # The data workers of a pure facet worker are idle until its planes have left.
        planes = None if layout.own_bands else arrival()
        yield
        planes, pulls = arrival() if planes is None else planes, layout.planes_to_add(pull)
        layout.threads.map(lambda i: self.fits[i].update(planes[i], pulls[i], step), self.fits)
        wait = layout.add_planes(pulls, pull)
        yield
        wait()

    def state(self) -> Iterator[Patch]:
        for index, fit in self.fits.items():
            yield from (
                patch.under(f"data/{self.layout.own_bands[index]}") for patch in fit.state()
            )
