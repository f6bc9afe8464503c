"""The dynamic item response model (Wang, Berger & Burdick 2013)."""

from torchirt.models.dynamic.spec import Dynamic

__all__ = ["Dynamic"]
