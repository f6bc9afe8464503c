"""The latent space item response model."""

from torchirt.models.latent_space.spec import LatentSpace

__all__ = ["LatentSpace"]
