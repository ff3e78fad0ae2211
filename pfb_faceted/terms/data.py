"""Data fidelity: one independent fit for each band, run by that band's owners."""

from collections.abc import Iterator, Mapping

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Step, Term


class DataTerm:
    """Carries planes between the tiles' owners and the bands' owners.

    Args:
        fits: terms that see one whole (y, x) plane, keyed by position in `partition.own_bands`. A
            band without data has none.
    """

    def __init__(self, partition: Partition, fits: Mapping[int, Term]) -> None:
        self.partition, self.fits = partition, fits

    def updating(
        self, extrapolated: Float32Array, gradient: Float32Array, step: Step
    ) -> Iterator[None]:
        """Do `Term.update`, pausing for other work while planes travel out and again back."""
        partition = self.partition
        arrival = partition.fetch_planes(extrapolated)
        # The data workers of a pure facet worker are idle until its planes have left.
        planes = None if partition.own_bands else arrival()
        yield
        planes, gradients = (
            arrival() if planes is None else planes,
            partition.planes_to_add(gradient),
        )
        partition.threads.map(
            lambda i: self.fits[i].update(planes[i], gradients[i], step), self.fits
        )
        wait = partition.add_planes(gradients, gradient)
        yield
        wait()

    def state_slices(self) -> Iterator[StateSlice]:
        for index, fit in self.fits.items():
            yield from (
                state_slice.under(f"data/{self.partition.own_bands[index]}")
                for state_slice in fit.state_slices()
            )
