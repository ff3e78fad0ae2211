"""Data fidelity: one independent term for each band, run by the ranks that hold that band."""

from collections.abc import Iterator, Mapping

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Step, Term


class DataTerm:
    """Sends the model from the facet workers to the data workers, and the gradient back.

    Args:
        fits: terms that see one whole (y, x) plane, keyed by position in `partition.own_bands`.
            A band without data has none.
    """

    step_share = 1.0

    def __init__(self, partition: Partition, fits: Mapping[int, Term]) -> None:
        self.partition = partition
        self.fits = fits

    def updating(
        self, extrapolated: Float32Array, gradient: Float32Array, step: Step
    ) -> Iterator[None]:
        """Do `Term.update` on (band, y, x) haloed tiles.

        It yields twice, while MPI messages are in flight, so that the caller can update a prior.
        """
        partition = self.partition
        receive = partition.fetch_planes(extrapolated)
        # A rank without data completes its sends at once, because the data workers wait for them.
        planes = None if partition.own_bands else receive()
        yield
        if planes is None:
            planes = receive()
        gradients = partition.planes_to_add(gradient)
        partition.threads.map(
            lambda index: self.fits[index].update(planes[index], gradients[index], step), self.fits
        )
        wait = partition.add_planes(gradients, gradient)
        yield
        wait()

    def state_slices(self) -> Iterator[StateSlice]:
        for index, fit in self.fits.items():
            for state_slice in fit.state_slices():
                yield state_slice.under(f"data/{self.partition.own_bands[index]}")

    def reset(self) -> None:
        for fit in self.fits.values():
            fit.reset()
