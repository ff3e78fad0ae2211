"""Data fidelity: one independent term for each band, run by the ranks that hold that band."""

from collections.abc import Iterator, Mapping

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Step, Term


class DataTerm:
    """Sums the gradient over the ranks that share a band.

    Args:
        fits: terms that see one whole (y, x) plane, keyed by position in `partition.own_bands`.
            A band without data has none.
    """

    step_share = 1.0

    def __init__(self, partition: Partition, fits: Mapping[int, Term]) -> None:
        self.partition = partition
        self.fits = fits

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        """Do `Term.update` on (own band, y, x) planes. The gradient must be zero before."""
        band_comm = self.partition.band_comm

        def run(index: int) -> None:
            self.fits[index].update(extrapolated[index], gradient[index], step)
            if band_comm.size > 1:
                gradient[index] = band_comm.sum_image(gradient[index])

        self.partition.threads.map(run, self.fits)

    def state_slices(self) -> Iterator[StateSlice]:
        for index, fit in self.fits.items():
            for state_slice in fit.state_slices():
                yield state_slice.under(f"data/{self.partition.own_bands[index]}")

    def reset(self) -> None:
        for fit in self.fits.values():
            fit.reset()
