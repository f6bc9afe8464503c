"""A Newton move that falls back on a random walk where the target is far from Gaussian.

The posterior of an item that everyone got right, or that splits the persons cleanly, is a plateau that ends in a cliff.
Newton steps between the two are nearly always refused. Warm-up finds such targets by their refusals, and they then
spend most sweeps on a random walk shaped by their mean curvature. Both moves share one evaluation of the target.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchirt_kernels.fusion import Vector
from torchirt_kernels.newton import Local, Pace, newton_step, triangle
from torchirt_kernels.random import Stream

_MOST_REFUSALS = 0.4
_WALK_ACCEPTANCE = 0.35


def blank_memory(point: Vector) -> Vector:
    """Tensors [lanes, n]: the share of Newton steps refused, the walk's log step, and the mean curvature."""
    zero = torch.zeros_like(point[0])
    return [zero, zero + 0.7, *(zero + (row == column) for row, column in triangle(len(point)))]


def guarded_move(
    target: Callable[[Vector], Local],
    point: Vector,
    memory: Vector,
    stream: Stream,
    pace: Pace,
    rate: Tensor,
    may_walk: Tensor,
) -> tuple[Vector, Vector]:
    """The new point and memory. rate: of adaptation, 0 after warm-up. may_walk: whether this sweep may. [lanes, 1]."""
    refusals, log_step, *usual = memory
    awkward = refusals > _MOST_REFUSALS
    walks, narrowing = awkward & may_walk & (pace.greedy == 0), torch.exp(-2.0 * log_step)

    def proposing(local: Local) -> Local:
        curvature = [
            torch.where(walks, narrowing * mean, own) for mean, own in zip(usual, local.curvature, strict=True)
        ]
        return Local(local.log_density, [torch.where(walks, 0.0, pull) for pull in local.gradient], curvature)

    here, pace = target(point), pace._replace(relaxation=torch.where(awkward, 1.0, pace.relaxation))
    point, _, taken = newton_step(lambda at: proposing(target(at)), point, proposing(here), stream, pace)
    gain = (rate * rate).clamp_max(0.25)  # about 4/sweep, so that the memory lengthens
    refusals = refusals + torch.where(walks, 0.0, gain) * (1.0 - taken.float() - refusals)
    log_step = log_step + torch.where(walks, 0.5 * rate, 0.0) * (taken.float() - _WALK_ACCEPTANCE)
    usual = [mean + gain * (own - mean) for mean, own in zip(usual, here.curvature, strict=True)]
    return point, [refusals, log_step, *usual]
