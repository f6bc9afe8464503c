"""Helpers that several test folders share."""

import torch
from scipy import stats

from torchirt.engine import compiler
from torchirt_kernels.random import Stream, lane_keys

# With a few hundred comparisons in the suite, a right sampler fails one of them about once in a thousand seeds.
SMALLEST_P = 1e-6
LARGEST_Z = stats.norm.isf(SMALLEST_P / 2)


def stream(lanes=1, device="cpu", seed=0):
    keys = lane_keys([(seed, lane) for lane in range(lanes)]).to(device)
    return Stream(keys, torch.zeros_like(keys[:, :1]))


def assert_follows(sample, cdf):
    sample = torch.as_tensor(sample).double().cpu().numpy().ravel()
    assert stats.kstest(sample, cdf).pvalue > SMALLEST_P


def as_compiled(function, inputs):
    """`function`, from a list of tensors to a list of tensors, through the engine's compiler."""
    identity = f"{function.__module__}.{function.__qualname__} {compiler.source_digest(function.__module__)}"
    return compiler.compiled(function, identity, inputs, (), wide=False)(inputs)
