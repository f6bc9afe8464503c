"""What a compiled graph depends on. Long axes are left free, so one compilation serves data of any size."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Flat = Callable[[Sequence[Tensor]], Sequence[Tensor]]
# (state, count, sweeps) -> the state after each of `count` runs of that many sweeps, stacked along a new first axis.
Advance = Callable[[Sequence[Tensor], int, int], Sequence[Tensor]]

_SHORT = 4  # axes up to this length are compiled in, and their loops unrolled


class Signature(NamedTuple):
    """tensors: each input's dtype and shape, in which ~i stands for free size i.

    hints: a typical value of each free size. Never the actual one, so that the kernels, and with them the draws, do
    not depend on which data set was compiled first.
    """

    tensors: tuple[tuple[torch.dtype, tuple[int, ...]], ...]
    hints: tuple[int, ...]
    device: str


def signature(tensors: Sequence[Tensor], fixed: Collection[int], *, exact: bool = False) -> tuple[Signature, list[int]]:
    """The signature of these inputs and the values of its free sizes. Lengths in `fixed` are never free."""
    free: dict[tuple[bool, int], int] = {}

    def axis(is_lanes: bool, size: int) -> int:
        if exact or size == 1 or (not is_lanes and (size <= _SHORT or size in fixed)):
            return size
        return ~free.setdefault((is_lanes, size), len(free))

    shapes = tuple(
        (each.dtype, tuple(axis(index == 0, size) for index, size in enumerate(each.shape))) for each in tensors
    )
    hints = tuple(60 if is_lanes else 320 + 32 * index for (is_lanes, _), index in free.items())
    return Signature(shapes, hints, str(tensors[0].device)), [size for _, size in free]
