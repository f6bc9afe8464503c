"""Batched numerical kernels: tensors in, tensors out, with lanes as the first axis. Nothing here knows a model."""
