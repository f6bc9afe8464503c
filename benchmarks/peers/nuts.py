"""NumPyro's NUTS in float32, with a chain on each core and the whole run compiled ahead of the clock."""

import time
from typing import Any

import jax
import numpyro
from numpyro.infer import NUTS, init_to_uniform

from benchmarks.peers.nuts_models import MODELS
from benchmarks.problems import PROBLEMS


def sample(label: str, name: str, data: Any, sweeps: int, chains: int) -> tuple[dict[str, Any], float]:
    """The model returns its parameters under torchirt's names."""
    numpyro.set_host_device_count(chains)
    model, warmup = MODELS[name](PROBLEMS[name].model, data), sweeps // 4

    def recorded() -> None:
        for key, value in model().items():
            numpyro.deterministic(f"kept {key}", value)

    kernel = NUTS(recorded, init_strategy=init_to_uniform(radius=0.3))
    starts = [kernel.init(jax.random.key(n), warmup, None, (), {}) for n in range(chains)]
    constrain = kernel.postprocess_fn((), {})

    def step(state: Any, _: None) -> tuple[Any, dict[str, Any]]:
        state = kernel.sample(state, (), {})
        return state, {key[5:]: value for key, value in constrain(state.z).items() if key.startswith("kept ")}

    start = jax.tree.map(lambda *each: jax.numpy.stack(each), *starts)
    run = jax.pmap(lambda state: jax.lax.scan(step, state, length=sweeps)[1], backend="cpu").lower(start).compile()
    began = time.perf_counter()
    draws = jax.device_get(run(start))
    return {key: values[:, warmup:] for key, values in draws.items()}, time.perf_counter() - began
