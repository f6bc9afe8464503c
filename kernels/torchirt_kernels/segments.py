"""Ragged groups as rectangles: gathers and reductions whose cost follows the members, with no scatter.

A scatter adds in an order that depends on the threads. These tables fix the order, so results repeat exactly.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchirt_kernels.fusion import How, Reduction, reduce

_FAN_IN = 8


def take(values: Tensor, index: Tensor) -> Tensor:
    """values [lanes, *features, n] at index [lanes, *shape] -> [lanes, *features, *shape]."""
    features, shape = values.shape[1:-1], index.shape[1:]
    for _ in shape[1:]:
        values = values.unsqueeze(-2)
    index = index.long().view(-1, *[1] * len(features), *shape).expand(-1, *features, *shape)
    return values.expand(*index.shape[:-1], -1).gather(-1, index)


class Table(NamedTuple):
    """Members listed down columns. slots: int32 [lanes, width, columns]. used: int8, 0 where a slot is padding."""

    slots: Tensor
    used: Tensor

    def fold(self, values: Tensor, how: How = "sum") -> Tensor:
        """Reduce values [lanes, *features, members] within columns -> [lanes, *features, columns]."""
        used = self.used.view(-1, *[1] * (values.dim() - 2), *self.used.shape[1:])
        padded = torch.where(used.float() > 0, take(values, self.slots), 0.0 if how == "sum" else -torch.inf)
        return reduce(padded, Reduction(how, -2))


class Segments(NamedTuple):
    """Members cut into equal pieces, and pieces collected into groups, so one long group does not widen the rest.

    levels: the tables that collect pieces, one after another. owner: int32 [lanes, pieces], the group of each piece.
    """

    pieces: Table
    levels: tuple[Table, ...]
    owner: Tensor

    def collect(self, values: Tensor, how: How = "sum") -> Tensor:
        """values [lanes, *features, pieces] -> [lanes, *features, groups]."""
        for level in self.levels:
            values = level.fold(values, how)
        return values

    def sum(self, values: Tensor) -> Tensor:
        """values [lanes, *features, members] -> [lanes, *features, groups]."""
        return self.collect(self.pieces.fold(values))


def _table(column: NDArray[np.int64], slot: NDArray[np.int64], member: NDArray[np.int64], columns: int) -> Table:
    index = np.zeros((1, int(slot.max(initial=0)) + 1, columns), np.int32)
    used = np.zeros(index.shape, np.int8)
    index[0, slot, column], used[0, slot, column] = member, 1
    return Table(torch.from_numpy(index), torch.from_numpy(used))


def _ranks(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """0, 1, ... within each run of the given lengths."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _cut(counts: NDArray[np.int64], width: int, members: NDArray[np.int64]) -> tuple[Table, NDArray[np.int64]]:
    """Cut runs of `members` into pieces of at most `width`; also returns how many pieces each run has."""
    pieces, rank = np.maximum(-(-counts // width), 1), _ranks(counts)
    piece = np.repeat(np.cumsum(pieces) - pieces, counts) + rank // width
    return _table(piece, rank % width, members, int(pieces.sum())), pieces


def segments(group: NDArray[np.integer], groups: int) -> Segments:
    """Lay out members by `group` [members], for one lane. A group may be empty."""
    counts = np.bincount(group, minlength=groups)
    longest = max(int(counts.max(initial=0)), 1)
    widths = sorted({int(width) for width in np.rint(np.geomspace(1, longest, 48))})
    # A piece has overheads of its own, worth about five slots.
    width = min(widths, key=lambda width: (width + 5) * np.maximum(-(-counts // width), 1).sum())
    pieces, counts = _cut(counts, width, np.argsort(group, kind="stable"))
    owner, levels = np.repeat(np.arange(groups, dtype=np.int32), counts), list[Table]()
    while not levels or counts.max() > 1:
        even = groups * counts.max() <= _FAN_IN * counts.sum()
        level, counts = _cut(counts, int(counts.max()) if even else _FAN_IN, np.arange(counts.sum()))
        levels.append(level)
    return Segments(pieces, tuple(levels), torch.from_numpy(owner)[None])
