"""The NumPy backend: each published sampler in plain float64, one chain at a time, sharing no sampling code."""

from torchirt.reference.chains import Reference

REFERENCES: dict[str, Reference] = {}
