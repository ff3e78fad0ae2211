"""The priors of one sub-cube, scaled by the noise."""

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.transforms.facets import tapered_facets
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.noise.estimate import chi_factor
from pfb_faceted.solvers.problem import HyperSaraOptions
from pfb_faceted.terms.base import Prior
from pfb_faceted.terms.joint_sparsity import JointSparsity
from pfb_faceted.terms.low_rank import LowRank


class Priors:
    """Joint sparsity and, with several bands, low rank. One band alone gives SARA."""

    def __init__(self, partition: Partition, options: HyperSaraOptions) -> None:
        self.partition, self.options = partition, options
        self.sparsity = JointSparsity(partition)
        self.low_rank: LowRank | None = None
        # Each term with what unit noise in a pixel amounts to in its norm, and the user's factor.
        self._scaled: list[tuple[Prior, float, float]] = [
            (self.sparsity, chi_factor(partition.nband), 1.0)
        ]
        if partition.nband > 1 and options.low_rank:
            facets = tapered_facets(partition.image.shape, options.facets, options.overlap)
            self.low_rank = LowRank(partition, facets)
            self._scaled.append((self.low_rank, 1.0, options.low_rank))

    @property
    def terms(self) -> list[Prior]:
        return [term for term, _, _ in self._scaled]

    def set_strength(self, level: float) -> None:
        """Weigh the priors against noise of rms `level` in a pixel."""
        for term, noise_norm, factor in self._scaled:
            term.strength = self.options.regularisation * factor * noise_norm * level

    def reweight(self, model: Float32Array, level: float) -> None:
        """Majorise the log-sum penalties at a model frame, with noise of rms `level` as floor."""
        self.partition.halo.exchange(model)()
        for term, noise_norm, _ in self._scaled:
            term.reweight(model, noise_norm * level)

    def reweight_by_peak(self, model: Float32Array, share: float) -> None:
        """Likewise, with a share of the greatest magnitude as floor (Dabbech et al., eq. 11)."""
        self.partition.halo.exchange(model)()
        for term in self.terms:
            term.reweight(model, share, of_peak=True)
