"""The Rust Gibbs sampler of PyPI's mirt. Its priors are its own, and it spreads each chain over the cores."""

import time
from typing import Any

import numpy as np
from mirt.backends.rust.estimation import gibbs_sample_2pl


def sample(label: str, name: str, data: Any, sweeps: int, chains: int) -> tuple[dict[str, Any], float]:
    """The kernel alone, without the criteria that its estimator goes on to compute."""
    answers, began = data.dense().astype(np.int32), time.perf_counter()
    runs = [gibbs_sample_2pl(answers, n_iter=sweeps, burnin=sweeps // 4, thin=1, seed=n)[:2] for n in range(chains)]
    seconds = time.perf_counter() - began
    a, b = np.moveaxis(np.array(runs), 1, 0)
    return {"a": a, "d": a * b}, seconds
