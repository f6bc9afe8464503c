"""Latent regression on probit items: of the mean, or of a quantile (Zhu, Gao & Zhang 2021)."""

from torchirt.models.regression.spec import Quantile, Regression

__all__ = ["Quantile", "Regression"]
