"""A batch of chains on one device, advanced by one sweep function."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchirt.engine import compiler
from torchirt.engine.cuda_graph import captured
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
        self._advance: compiler.Flat = lambda moving: self.flat_sweep([*moving, *self._still])
        self._in_place = False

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

    def compile(self, *, wide: bool = False) -> None:
        """Switch to one compiled graph a sweep, and on CUDA to one replay. What cannot be had gives a warning."""
        sweep = self.steps.sweep
        constants = [None if isinstance(leaf, Tensor) else leaf for leaf in self._leaves]
        try:
            digest = compiler.source_digest(sweep.__module__)
            identity = repr((sweep.__module__, sweep.__qualname__, digest, self._names, self._structure, constants))
            call = compiler.compiled(self.flat_sweep, identity, self.inputs, self.fixed_sizes, wide=wide)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".strip().splitlines()[0]
            if "compiler" in cause.lower():
                cause = "no working C++ compiler was found; install g++ or clang++, or point CXX at one"
            _warn_once(f"torchirt is sampling uncompiled, which is right but many times slower ({cause})")
            return
        still = self._still
        self._advance, self.is_compiled = lambda moving: call([*moving, *still]), True
        if self._still[0].is_cuda:
            try:
                self._advance, self._in_place = captured(self._advance, self._moving), True
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                _warn_once(f"torchirt could not capture a CUDA graph, and launches each kernel instead ({error})")

    def step(self, sweeps: int = 1) -> None:
        """Advance every lane."""
        for _ in range(sweeps):
            self._moving = self._advance(self._moving)
            self.sweeps += 1

    @property
    def state(self) -> State:
        """The current state, on the device. Later sweeps do not change these tensors."""
        values = [tensor.clone() for tensor in self._moving[1:]] if self._in_place else self._moving[1:]
        return dict(zip(self._names, values, strict=True))

    def record(self, states: Sequence[State]) -> State:
        """The named variables of several sweeps: [sweeps, lanes, ...]."""
        return self.steps.record(
            {name: torch.stack([state[name] for state in states]) for name in self._names}, self.data
        )
