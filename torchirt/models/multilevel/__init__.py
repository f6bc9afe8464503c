"""The multilevel, multidimensional logistic model."""

from torchirt.models.multilevel.spec import Multilevel

__all__ = ["Multilevel"]
