"""The priors of one sub-cube, scaled by the noise."""

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.problem import HyperSaraOptions
from pfb_faceted.terms.base import Prior
from pfb_faceted.terms.joint_sparsity import JointSparsity
from pfb_faceted.terms.low_rank import LowRank

# The solvers and the memory estimate follow this line.
PRIORS: tuple[type[Prior], ...] = (JointSparsity, LowRank)


class Priors:
    """Those of `PRIORS` and of `options.more_priors` that apply. One band alone gives SARA."""

    def __init__(self, partition: Partition, options: HyperSaraOptions) -> None:
        self.partition = partition
        self.options = options
        built = [kind.for_subcube(partition, options) for kind in (*PRIORS, *options.more_priors)]
        self.terms = [term for term in built if term is not None]

    def set_strength(self, noise: float) -> None:
        """Weigh the priors against noise of this rms in a pixel."""
        for term in self.terms:
            term.strength = self.options.regularisation * term.factor * term.noise_norm * noise

    def reweight(self, model: Float32Array, noise: float) -> None:
        """Majorise the log-sum penalties at (own band, y, x) planes.

        The floor of the weights is the noise, given as its rms in a pixel.
        """
        haloed = self.partition.to_haloed(model)
        for term in self.terms:
            term.reweight(haloed, term.noise_norm * noise)

    def reweight_by_peak(self, model: Float32Array, share: float) -> None:
        """Likewise, with a share of the greatest magnitude as floor (Dabbech et al., eq. 11)."""
        haloed = self.partition.to_haloed(model)
        for term in self.terms:
            term.reweight(haloed, share, of_peak=True)
