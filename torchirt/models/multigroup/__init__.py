"""The multi-group logistic model, with correlated dimensions or a higher-order trait."""

from torchirt.models.multigroup.spec import MultiGroup

__all__ = ["MultiGroup"]
