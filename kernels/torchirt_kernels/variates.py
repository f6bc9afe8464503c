"""Non-uniform variates with no data-dependent loop. Each is a function of the uniforms and normals it is given."""

import torch
from torch import Tensor

from torchirt_kernels.fusion import elementwise
from torchirt_kernels.random import Stream
from torchirt_kernels.special import (
    DENSITY_AT_ZERO,
    decay,
    if_negative,
    log_positive,
    normal_masses,
    normal_quantile,
    polynomial,
    scaled_normal_tail,
)

_FAR = 9.0  # beyond this many standard deviations the tail is inverted through its hazard
_GAMMA_TRIES = 8  # all fail with probability below 1e-10


def _far_excess(mills: Tensor, exponential: Tensor) -> Tensor:
    """How far past a far point the cumulative hazard has risen by `exponential`: a series in Mills's ratio."""
    first = exponential * mills
    bend = first * (mills * (1.0 - mills * mills))
    return first * polynomial(bend, (0.875, -0.625, 0.5, -0.5, 1.0))  # the series of 2/(1 + √(1 + 2·bend))


@elementwise
def positive_normal(mean: Tensor, uniform: Tensor) -> Tensor:
    """N(mean, 1) cut at zero from below, by inversion. Right for any finite mean."""
    scaled = scaled_normal_tail(mean.abs())
    kept, cut = normal_masses(mean, scaled)
    below, above = uniform * kept, (1.0 - uniform) + uniform * cut
    margin = mean + _FAR
    logarithm = log_positive(if_negative(margin, uniform, 4.0 * below * above))
    far = _far_excess(scaled * (1 / DENSITY_AT_ZERO), -logarithm)
    # A draw within rounding error of the cut can land on its other side.
    return if_negative(margin, far, mean - normal_quantile(below, above, logarithm)).abs()


@elementwise
def interval_normal(mean: Tensor, sd: Tensor, lower: Tensor, upper: Tensor, uniform: Tensor) -> Tensor:
    """N(mean, sd²) restricted to [lower, upper], by inversion. Either bound may be infinite."""
    # Mirror the interval, so that `start` is the end nearer the mean and the far end is above it.
    mirrored = upper - mean < mean - lower
    signed_sd = torch.where(mirrored, -sd, sd)
    edge = torch.where(mirrored, upper, lower)
    start, width = (edge - mean) / signed_sd, (upper - lower) / sd
    scaled = scaled_normal_tail(start.abs())
    below, above = normal_masses(start, scaled)
    end_below, end_above = normal_masses((torch.where(mirrored, lower, upper) - mean) / signed_sd)
    rest = 1.0 - uniform
    near = mean + signed_sd * normal_quantile(rest * below + uniform * end_below, rest * above + uniform * end_above)

    # Far out, or across a sliver, a quadratic cumulative hazard keeps the digits that inversion loses.
    mills = scaled * (1 / DENSITY_AT_ZERO)
    sliver = width * (1.0 + start.abs()) < 0.01
    middle = start + 0.5 * width
    rate = torch.where(middle.abs() < 1e-6, 1e-6, middle)
    total = torch.where(sliver, rate * width, width * (1.0 / mills + (0.5 - 0.5 * mills * mills) * width))
    exponential = -torch.log1p(uniform * torch.expm1(-total))
    excess = torch.where(sliver, exponential / rate, _far_excess(mills, exponential))
    draw = torch.where(sliver | (start > _FAR), edge + signed_sd * excess, near)
    # Only rounding error can put the draw outside.
    return torch.minimum(torch.maximum(draw, lower), upper)


@elementwise
def reciprocal_inverse_gaussian(inverse_mean: Tensor, shape: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """1/X for X ~ inverse Gaussian(mean, shape), after Michael, Schucany & Haas (1976).

    Written in 1/mean, the method has no subtraction and stays right as the mean goes to infinity.
    """
    half = 0.5 * normal * normal / shape
    larger = inverse_mean + half + torch.sqrt(half * (half + 2.0 * inverse_mean))
    return torch.where(uniform * (larger + inverse_mean) <= larger, larger, inverse_mean * inverse_mean / larger)


@elementwise
def kolmogorov(uniform: Tensor) -> Tensor:
    """The Kolmogorov–Smirnov law, by inverting whichever of its two series converges fast."""
    half = 0.5 * (1.0 - uniform)
    q = half  # exp(−2x²), which solves q − q⁴ + q⁹ = half
    for _ in range(3):
        fourth = (q * q) * (q * q)
        q = half + fourth - fourth * fourth * q
    level = 0.8139294 - log_positive(uniform)  # the constant is log(4/√π)
    y = level + 0.5 * log_positive(level) + 0.06  # π²/(8x²), which solves y − ½·log y − exp(−8y) = level
    for _ in range(2):
        y = y - (y - 0.5 * log_positive(y) - decay(8.0 * y) - level) / (1.0 - 0.5 / y)
    return torch.sqrt(if_negative(uniform - 0.73, 1.2337006 / y, -0.5 * log_positive(q)))


@elementwise
def _gamma_try(shape: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """One Marsaglia–Tsang (2000) candidate, or −1 if it is rejected."""
    centre = shape - 1.0 / 3.0
    t = normal * torch.rsqrt(9.0 * centre)
    # The usual bound, rearranged so that it does not cancel at a large shape.
    bound = 3.0 * centre * (torch.log1p(t) - t * (1.0 - t * (0.5 - t / 3.0)))
    return torch.where(log_positive(uniform) < bound, centre * (1.0 + t) * (1.0 + t) * (1.0 + t), -1.0)


def gamma(shape: Tensor, stream: Stream) -> Tensor:
    """Gamma(shape, 1) in the dtype and size of `shape`: [lanes, ...]."""
    normal, uniform = stream.normal_and_uniform(*shape.shape[1:], _GAMMA_TRIES + 1)
    small = shape < 1.0
    raised = torch.where(small, shape + 1.0, shape).float()
    tries = _gamma_try(raised[..., None], normal, uniform)
    order = torch.arange(_GAMMA_TRIES + 1, dtype=torch.float32, device=shape.device)
    good = (tries > 0) & (order < _GAMMA_TRIES)
    first = torch.where(good, order, float(_GAMMA_TRIES)).amin(-1, keepdim=True)
    draw = torch.where(good & (order == first), tries, 0.0).sum(-1)
    draw = torch.where(draw > 0, draw, raised).to(shape.dtype)
    return draw * torch.where(small, torch.exp(torch.log(uniform[..., -1]) / shape), 1.0)
