"""A batch of chains on one device, advanced by one sweep function."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchirt.engine import cache, cpu, cuda
from torchirt.engine.cuda.replay import captured
from torchirt.engine.devices import is_out_of_memory
from torchirt.engine.signature import Advance, Flat
from torchirt.models.steps import Clock, State, Steps
from torchirt_kernels.random import Stream

_warned: set[str] = set()


def shape_of(data: Any) -> str:
    """Equal for two lanes' data exactly when they can share a batch."""
    leaves, structure = pytree.tree_flatten(data)
    return repr((structure, [(leaf.dtype, leaf.shape[1:]) if isinstance(leaf, Tensor) else leaf for leaf in leaves]))


def stack(lanes: Sequence[Any], device: torch.device) -> Any:
    """Join the data of single lanes into a batch."""
    flat = {id(each): pytree.tree_leaves(each) for each in {id(each): each for each in lanes}.values()}
    columns = zip(*(flat[id(each)] for each in lanes), strict=True)
    leaves = [
        torch.cat(column).contiguous().to(device) if isinstance(column[0], Tensor) else column[0] for column in columns
    ]
    return pytree.tree_unflatten(leaves, pytree.tree_structure(lanes[0]))


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _repeated(sweep: Flat) -> Advance:
    def advance(state: Sequence[Tensor], draws: int, sweeps: int) -> Sequence[Tensor]:
        results = [each.new_empty(draws, *each.shape) for each in state]
        for draw in range(draws):
            for _ in range(sweeps):
                state = sweep(state)
            for result, each in zip(results, state, strict=True):
                result[draw] = each
        return results

    return advance


class Lanes:
    """Runs eagerly until `compile` is called.

    data: a batch from `stack`. keys: int32 [lanes, 2]. warmup: how many of the first sweeps may adapt.
    """

    def __init__(self, steps: Steps, data: Any, keys: Tensor, warmup: int, state: State | None = None) -> None:
        self.steps, self.data = steps, data
        self.sweeps = 0
        self.is_compiled = False
        self._leaves, self._structure = pytree.tree_flatten(data)
        tensors = [leaf for leaf in self._leaves if isinstance(leaf, Tensor)]
        keys = keys.to(tensors[0].device)
        counter = torch.zeros_like(keys[:, :1])
        state = steps.start(data, Stream(keys, counter - 1)) if state is None else state
        self._names = sorted(state)
        self._moving: Sequence[Tensor] = [counter, *(state[name].contiguous() for name in self._names)]
        self._still = [keys, counter + warmup, *tensors]
        self._advance = _repeated(lambda moving: self.flat_sweep([*moving, *self._still]))

    @property
    def inputs(self) -> list[Tensor]:
        """The arguments of `flat_sweep` for the next sweep."""
        return [*self._moving, *self._still]

    @property
    def fixed_sizes(self) -> set[int]:
        """The lengths that the data declare structural."""
        return {leaf for leaf in self._leaves if isinstance(leaf, int)}

    def flat_sweep(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """The sweep as a function of tensors alone. It returns the counter and the state."""
        rest = iter(inputs)
        counter = next(rest)
        state = {name: next(rest) for name in self._names}
        keys, warmup = next(rest), next(rest)
        leaves = [next(rest) if isinstance(leaf, Tensor) else leaf for leaf in self._leaves]
        data = pytree.tree_unflatten(leaves, self._structure)
        new = self.steps.sweep(state, data, Stream(keys, counter), Clock(counter, warmup))
        for name, old in state.items():
            if new[name].dtype != old.dtype or new[name].shape != old.shape:
                raise TypeError(
                    f"the sweep turned {name} from {old.dtype} {old.shape} to {new[name].dtype} {new[name].shape}"
                )
        return [counter + 1, *(new[name] for name in self._names)]

    def _compiled(self) -> Advance:
        sweep, constants = self.steps.sweep, [None if isinstance(leaf, Tensor) else leaf for leaf in self._leaves]
        digest = cache.source_digest(sweep.__module__)
        identity = repr((sweep.__module__, sweep.__qualname__, digest, self._names, self._structure, constants))
        arguments = self.flat_sweep, identity, self._moving, self._still, self.fixed_sizes
        if not self._still[0].is_cuda:
            return cpu.compiled(*arguments)
        launch = cuda.compiled(*arguments)
        try:
            return _repeated(captured(launch, self._moving))
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            _warn_once(f"torchirt could not capture a CUDA graph, and launches each kernel instead ({error})")
            return _repeated(launch)

    def compile(self) -> None:
        """Switch to one compiled graph a sweep, and on CUDA to one replay. What cannot be had gives a warning."""
        try:
            self._advance, self.is_compiled = self._compiled(), True
        except Exception as error:
            if is_out_of_memory(error):
                raise
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            _warn_once(f"torchirt is sampling uncompiled, which is right but many times slower ({cause})")

    def _run(self, draws: int, sweeps: int) -> State:
        states = self._advance(self._moving, draws, sweeps)
        self._moving = [each[-1].clone() for each in states]
        self.sweeps += draws * sweeps
        return dict(zip(self._names, states[1:], strict=True))

    def step(self, sweeps: int = 1) -> None:
        """Advance every lane."""
        self._run(1, sweeps)

    def draw(self, draws: int, thin: int) -> State:
        """Advance, and return the named variables after every `thin` sweeps: [draws, lanes, ...]."""
        return self.steps.record(self._run(draws, thin), self.data)

    @property
    def state(self) -> State:
        """The current state, on the device. Later sweeps do not change these tensors."""
        return dict(zip(self._names, self._moving[1:], strict=True))
