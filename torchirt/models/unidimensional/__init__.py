"""Rasch, 2PL and 2PNO: one ability, from one normal population."""

from torchirt.models.unidimensional.spec import Rasch, TwoPL, TwoPNO

__all__ = ["Rasch", "TwoPL", "TwoPNO"]
