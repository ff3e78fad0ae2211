"""The priors of one sub-cube, scaled by the noise."""

from pfb_faceted.geometry import Single
from pfb_faceted.operators.facets import tapered_facets
from pfb_faceted.parallel.layout import Layout
from pfb_faceted.solvers.noise import chi_factor
from pfb_faceted.solvers.problem import Tuning
from pfb_faceted.terms.base import Prior
from pfb_faceted.terms.joint_sparsity import JointSparsity
from pfb_faceted.terms.low_rank import LowRank


class Priors:
    """Joint sparsity and, with several bands, low rank. One band alone gives SARA."""

    def __init__(self, layout: Layout, tuning: Tuning) -> None:
        self.layout, self.tuning = layout, tuning
        self.sparsity = JointSparsity(layout)
        self.low_rank: LowRank | None = None
        # Each term with what unit noise in a pixel amounts to in its norm, and the user's factor.
        self._scaled: list[tuple[Prior, float, float]] = [
            (self.sparsity, chi_factor(layout.nband), 1.0)
        ]
        if layout.nband > 1 and tuning.low_rank:
            facets = tapered_facets(layout.image.shape, tuning.facets, tuning.overlap)
            self.low_rank = LowRank(layout, facets)
            self._scaled.append((self.low_rank, 1.0, tuning.low_rank))

    @property
    def terms(self) -> list[Prior]:
        return [term for term, _, _ in self._scaled]

    def set_strength(self, level: float) -> None:
        """Weigh the priors against noise of rms `level` in a pixel."""
        for term, noise_norm, factor in self._scaled:
            term.strength = self.tuning.regularisation * factor * noise_norm * level

    def reweight(self, model: Single, level: float) -> None:
        """Majorise the log-sum penalties at a model frame, with noise of rms `level` as floor."""
        self.layout.borders.fill(model)()
        for term, noise_norm, _ in self._scaled:
            term.reweight(model, noise_norm * level)

    def reweight_by_peak(self, model: Single, share: float) -> None:
        """Likewise, with a share of the greatest magnitude as floor (Dabbech et al., eq. 11)."""
        self.layout.borders.fill(model)()
        for term in self.terms:
            term.reweight(model, share, of_peak=True)
