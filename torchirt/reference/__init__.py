"""The NumPy backend: each published sampler in plain float64, one chain at a time, sharing no sampling code."""

from torchirt.reference import dynamic, latent_space, multigroup, multilevel, probit, unidimensional
from torchirt.reference.chains import Reference

REFERENCES: dict[str, Reference] = {
    "rasch": unidimensional.chain,
    "2pl": unidimensional.chain,
    "2pno": probit.albert_chain,
    "regression": probit.regression_chain,
    "quantile": probit.regression_chain,
    "multilevel": multilevel.chain,
    "multigroup": multigroup.chain,
    "latent-space": latent_space.chain,
    "dynamic": dynamic.chain,
}
