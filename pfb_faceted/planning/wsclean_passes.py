"""The runs of ours that make the polarisations of WSClean's -pol."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.settings import Selecting

Chosen = TypeVar("Chosen", bound=Selecting)


@dataclass(frozen=True)
class Pass:
    """One run: of some Stokes parameters together, of one correlation, or of XY and YX.

    Attributes:
        names: WSClean's name for each of our Stokes parameters, such as XX for I.
    """

    names: Mapping[str, str]

    @property
    def pol(self) -> str:
        return "".join(self.names)

    def applied(self, settings: Chosen) -> Chosen:
        """Return the settings that select its data."""
        name = self.names.get("I", "I")
        return replace(settings, pol=self.pol, correlation=None if name == "I" else name)


def passes_of(products: Sequence[str]) -> list[Pass]:
    """Return them in WSClean's order. The real and imaginary images of XY are those of U and V."""
    if ("XY" in products) != ("YX" in products):
        raise OptionError("-pol has only one of XY and YX, which make one complex image; add both.")
    names = [{each: each for each in STOKES if each in products}]
    for product in products:
        if len(product) == 2 and product != "YX":
            names.append({"U": "XY", "V": "XYi"} if product == "XY" else {"I": product})
    return [Pass(each) for each in names if each]
