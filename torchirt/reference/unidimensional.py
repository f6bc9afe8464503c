"""Random-walk Metropolis within Gibbs for the logistic items of the Rasch, 2PL and multi-group models."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchirt.data import Responses
from torchirt.reference import common
from torchirt.reference.chains import Chain
from torchirt.reference.common import Rng, Walk


class LogisticItems:
    """a, d and θ [persons, dimensions], with each item on one dimension."""

    def __init__(self, model: Any, data: Responses, dimension: np.ndarray, rng: Rng, warmup: int) -> None:
        self._model, self._sign, self._dimension = model, common.signs(data), dimension
        self._has_slopes = model.name != "rasch"
        self.a, self._positive = common.start_slopes(model, data, self._sign, rng)
        self.a, self.d = self.a if self._has_slopes else np.ones(len(self.a)), -self._sign.mean(0)
        oriented = self._sign * np.sign(self.a)
        self.theta = np.stack([common.scores(oriented[:, dimension == q], rng) for q in range(dimension.max() + 1)], 1)
        self._cells = self._log_cells(self.theta, self.a, self.d)
        self._walks = [
            Walk(len(each), step, warmup, rng) for each, step in ((self.theta, 1.0), (self.a, 0.2), (self.d, 0.2))
        ]

    def _log_cells(self, theta: np.ndarray, a: np.ndarray, d: np.ndarray) -> np.ndarray:
        return common.log_logistic(self._sign * ((theta if theta.shape[1] == 1 else theta[:, self._dimension]) * a - d))

    def _slope_prior(self, a: np.ndarray) -> np.ndarray:
        return np.where(self._positive & (a <= 0), -np.inf, common.log_normal(a, self._model.prior("slope")))

    def sweep(self, population: Callable[[np.ndarray], np.ndarray]) -> None:
        """Move θ, whose log prior is `population`, then a, then d."""
        cells, prior, (persons, slopes, intercepts) = self._cells, self._model.prior("intercept"), self._walks
        self.theta = persons.move(self.theta, cells, 0, lambda x: self._log_cells(x, self.a, self.d), population)
        if self._has_slopes:
            self.a = slopes.move(self.a, cells, 1, lambda x: self._log_cells(self.theta, x, self.d), self._slope_prior)
        self.d = intercepts.move(
            self.d, cells, 1, lambda x: self._log_cells(self.theta, self.a, x), lambda x: common.log_normal(x, prior)
        )

    def named(self) -> dict[str, np.ndarray]:
        """The item parameters."""
        return {"a": self.a, "d": self.d, "b": self.d / self.a}


def chain(model: Any, data: Responses, rng: Rng, warmup: int) -> Chain:
    """The Rasch and 2PL models."""
    items, variance = LogisticItems(model, data, np.zeros(len(data.items), int), rng, warmup), 1.0

    def population(theta: np.ndarray) -> np.ndarray:
        return -0.5 * theta[:, 0] ** 2 / variance

    while True:
        items.sweep(population)
        if model.name == "rasch":
            variance = common.variance(items.theta[:, 0], model.prior("variance"), rng)
        yield items.named() | {"theta": items.theta[:, 0], "sigma": np.sqrt(variance)}
