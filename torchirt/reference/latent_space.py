"""The latent space model's Metropolis-within-Gibbs sampler, which imputes the missing cells."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import distance

from torchirt.data import Responses
from torchirt.reference import common
from torchirt.reference.chains import Chain
from torchirt.reference.common import Rng, Walk


def _components(model: Any, log_weight: np.ndarray) -> list[np.ndarray]:
    """The log prior of log γ jointly with the slab, and with the spike if there is one."""
    parts = [("weight", model.slab_chance), ("spike", 1 - model.slab_chance)][: 1 + model.spike_and_slab]
    return [
        common.log_normal(log_weight, model.prior(name)) + np.log(chance / model.prior(name).sd)
        for name, chance in parts
    ]


def chain(model: Any, data: Responses, rng: Rng, warmup: int) -> Chain:
    """With the distance or the inner product."""
    sign = common.signs(data)
    (persons, items), missing, variance = sign.shape, sign == 0, 1.0
    now = {"beta": 2 * sign.mean(0) + (model.interaction == "distance"), "theta": common.scores(sign, rng)}
    now |= {
        name: 0.5 * rng.standard_normal((count, model.dimensions)) for name, count in (("z", persons), ("w", items))
    }
    now["log_weight"] = np.log([model.distance_weight or 1.0])
    walks = {name: Walk(len(value), 0.05 if name == "log_weight" else 0.5, warmup, rng) for name, value in now.items()}

    def predictor(at: dict[str, np.ndarray]) -> np.ndarray:
        near = -distance.cdist(at["z"], at["w"]) if model.interaction == "distance" else at["z"] @ at["w"].T
        return np.asarray(at["theta"][:, None] + at["beta"] + np.exp(at["log_weight"]) * near)

    def log_cells(name: str) -> Callable[[np.ndarray], np.ndarray]:
        return lambda value: common.log_logistic(sign * predictor(now | {name: value}))

    blocks: list[tuple[str, int, Callable[[Any], Any]]] = [
        ("beta", 1, lambda x: common.log_normal(x, model.prior("easiness"))),
        ("theta", 0, lambda x: -0.5 * x**2 / variance),
        ("z", 0, lambda x: -0.5 * (x**2).sum(1)),
        ("w", 1, lambda x: -0.5 * (x**2).sum(1)),
    ]
    cells = log_cells("beta")(now["beta"])
    while True:
        if missing.any():
            linear = predictor(now)[missing]
            sign[missing] = np.where(rng.logistic(size=len(linear)) < linear, 1.0, -1.0)
            cells[missing] = common.log_logistic(sign[missing] * linear)
        for name, axis, log_prior in blocks:
            now[name] = walks[name].move(now[name], cells, axis, log_cells(name), log_prior)
        if model.distance_weight is None:
            now["log_weight"] = walks["log_weight"].move(
                now["log_weight"],
                cells.reshape(1, -1),
                0,
                lambda x: log_cells("log_weight")(x).reshape(1, -1),
                lambda x: np.logaddexp.reduce(_components(model, x)),
            )
        variance = common.variance(now["theta"], model.prior("variance"), rng)
        slab = special.softmax(np.ravel(_components(model, now["log_weight"])))[0]
        yield now | {"sigma": np.sqrt(variance), "gamma": np.exp(now["log_weight"][0]), "slab": slab}
