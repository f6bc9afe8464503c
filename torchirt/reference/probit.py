"""Albert's (1992) sampler, and the mean and quantile regression samplers built on it (Zhu, Gao & Zhang 2021)."""

from typing import Any

import numpy as np

from torchirt.data import Responses, design
from torchirt.reference import common
from torchirt.reference.chains import Chain
from torchirt.reference.common import Rng


def _latent(sign: np.ndarray, theta: np.ndarray, a: np.ndarray, d: np.ndarray, rng: Rng) -> np.ndarray:
    return np.asarray(sign * common.positive_normal(sign * (np.outer(theta, a) - d), rng))


def _abilities(
    seen: np.ndarray, z: np.ndarray, a: np.ndarray, d: np.ndarray, mean: Any, variance: Any, rng: Rng
) -> np.ndarray:
    precision = seen @ a**2 + 1 / variance
    return np.asarray(rng.normal((z @ a + seen @ (a * d) + mean / variance) / precision, precision**-0.5))


def albert_chain(model: Any, data: Responses, rng: Rng, warmup: int) -> Chain:
    """The two-parameter normal ogive model."""
    sign, slope, intercept = common.signs(data), model.prior("slope"), model.prior("intercept")
    (a, positive), seen = common.start_slopes(model, data, sign, rng), np.abs(sign)
    theta, d, count = common.scores(sign * np.sign(a), rng), -sign.mean(0), seen.sum(0)
    while True:
        z = _latent(sign, theta, a, d, rng)
        theta = _abilities(seen, z, a, d, 0.0, 1.0, rng)
        cross, d_precision = theta @ seen, count + intercept.sd**-2
        d_shift = intercept.mean / intercept.sd**2 - z.sum(0)
        sd = (theta**2 @ seen + slope.sd**-2 - cross**2 / d_precision) ** -0.5
        standard = sd * (theta @ z + slope.mean / slope.sd**2 + cross * d_shift / d_precision)
        a = sd * np.where(positive, common.positive_normal(standard, rng), rng.normal(standard))
        d = rng.normal((d_shift + a * cross) / d_precision, d_precision**-0.5)
        yield {"a": a, "d": d, "b": d / a, "theta": theta}


def regression_chain(model: Any, data: Responses, rng: Rng, warmup: int) -> Chain:
    """Latent regression of the mean, or of a quantile."""
    sign, x, tau = common.signs(data), design(model.formula, data.person_table).matrix, model.quantile()
    slope, difficulty, seen = model.prior("slope"), model.prior("difficulty"), np.abs(sign)
    theta, a, b, count = common.scores(sign, rng), rng.uniform(0.7, 1.3, len(sign.T)), -sign.mean(0), seen.sum(0)
    free = np.full(len(a), True)
    for item, values in model.held_items(data).items():
        free[item], (a[item], b[item]) = False, values
    beta = np.linalg.lstsq(x, theta)[0]
    while True:
        residual = theta - x @ beta
        if tau is None:
            spread = common.variance(residual, model.prior("variance"), rng)
            offset, variance = np.zeros(len(x)), np.full(len(x), spread)
        else:
            prior, first, second = model.prior("scale"), (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))
            spread = (prior.scale + residual @ (tau - (residual < 0))) / rng.gamma(prior.shape + len(x))
            square = first**2 + 2 * second
            weight = 1 / rng.wald(np.sqrt(square) / np.abs(residual), square / (second * spread))
            offset, variance = first * weight, second * spread * weight
        beta = common.coefficients(
            x.T / variance @ x, x.T @ ((theta - offset) / variance), model.prior("coefficient"), rng
        )
        z = _latent(sign, theta, a, a * b, rng)
        z_sum, theta_sum = z.sum(0), theta @ seen
        sd = (theta**2 @ seen - 2 * b * theta_sum + count * b**2 + slope.sd**-2) ** -0.5
        a = np.where(free, sd * common.positive_normal(sd * (theta @ z - b * z_sum + slope.mean / slope.sd**2), rng), a)
        precision = count * a**2 + difficulty.sd**-2
        shift = a * (a * theta_sum - z_sum) + difficulty.mean / difficulty.sd**2
        b = np.where(free, rng.normal(shift / precision, precision**-0.5), b)
        theta = _abilities(seen, z, a, a * b, x @ beta + offset, variance, rng)
        scale = {"sigma": np.sqrt(spread)} if tau is None else {"omega": np.array(spread)}
        yield {"a": a, "b": b, "beta": beta, "theta": theta} | scale
