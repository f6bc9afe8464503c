"""Responses on the device, as a full table or as lists of the observed ones, behind one interface.

A response is a sign: +1 right, −1 wrong, 0 missing or padding. A *visitor* is an elementwise function
(sign, person values, item values, cell values) -> outputs, which must add nothing that varies where the sign is 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchirt.data import Responses
from torchirt_kernels.fusion import How, Reduction, Vector, fuse
from torchirt_kernels.segments import Segments, segments, take

Visitor = Callable[[Tensor, Vector, Vector, Vector], Vector]

_SPARSE_BELOW = 0.4  # the share of observed cells under which gathering beats visiting the missing ones


def _visit(
    visitor: Visitor, sign: Tensor, persons: Vector, items: Vector, cells: Vector, reduction: Reduction | None
) -> Vector:
    first, second = len(persons), len(persons) + len(items)

    def flat(sign: Tensor, *values: Tensor) -> Vector:
        return visitor(sign.float(), values[:first], values[first:second], values[second:])

    return fuse(flat, [sign, *persons, *items, *cells], reduction)


class Dense(NamedTuple):
    """sign: int8 [lanes, items, persons]. Person values are [lanes, persons] and item values [lanes, items]."""

    sign: Tensor

    def _pass(self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector, over: Reduction | None) -> Vector:
        return _visit(visitor, self.sign, [x[:, None] for x in persons], [x[..., None] for x in items], cells, over)

    def by_cell(self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector = ()) -> Vector:
        """Cell values, each shaped like `sign`."""
        return self._pass(visitor, persons, items, cells, None)

    def by_person(
        self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector = (), how: How = "sum"
    ) -> Vector:
        """Each output reduced over a person's responses."""
        return self._pass(visitor, persons, items, cells, Reduction(how, 1))

    def by_item(self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector = (), how: How = "sum") -> Vector:
        """Each output reduced over an item's responses."""
        return self._pass(visitor, persons, items, cells, Reduction(how, 2))


class Sparse(NamedTuple):
    """The observed responses twice, cut into pieces by person and by item: [lanes, width, pieces] each.

    The piece tables hold the other party's index. Cell values follow the by-person layout; `cell` finds them from the
    by-item one.
    """

    sign: Tensor
    persons: Segments
    item_sign: Tensor
    items: Segments
    cell: Tensor

    def _person_pass(
        self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector, over: Reduction | None
    ) -> Vector:
        own = [take(x, self.persons.owner)[:, None] for x in persons]
        return _visit(visitor, self.sign, own, [take(x, self.persons.pieces.slots) for x in items], cells, over)

    def by_cell(self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector = ()) -> Vector:
        """Cell values, each shaped like `sign`."""
        return self._person_pass(visitor, persons, items, cells, None)

    def by_person(
        self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector = (), how: How = "sum"
    ) -> Vector:
        """Each output reduced over a person's responses."""
        pieces = self._person_pass(visitor, persons, items, cells, Reduction(how, 1))
        return [self.persons.collect(piece, how) for piece in pieces]

    def by_item(self, visitor: Visitor, persons: Vector, items: Vector, cells: Vector = (), how: How = "sum") -> Vector:
        """Each output reduced over an item's responses."""
        others = [take(x, self.items.pieces.slots) for x in persons]
        own = [take(x, self.items.owner)[:, None] for x in items]
        found = [take(x.flatten(1), self.cell) for x in cells]
        pieces = _visit(visitor, self.item_sign, others, own, found, Reduction(how, 1))
        return [self.items.collect(piece, how) for piece in pieces]


Layout = Dense | Sparse


def dense(data: Responses) -> Dense:
    """One lane of the full table."""
    sign = np.zeros((1, len(data.items), len(data.persons)), np.int8)
    sign[0, data.item_index, data.person_index] = 2 * data.correct - 1
    return Dense(torch.from_numpy(sign))


def sparse(data: Responses) -> Sparse:
    """One lane of the observed responses."""
    sign = torch.from_numpy((2 * data.correct - 1).astype(np.int8))
    by_person, by_item = segments(data.person_index, len(data.persons)), segments(data.item_index, len(data.items))
    used = by_person.pieces.used.flatten() > 0
    cell = torch.zeros(len(sign), dtype=torch.int32)
    cell[by_person.pieces.slots.flatten()[used]] = torch.arange(len(used), dtype=torch.int32)[used]

    def relabel(own: Segments, other: np.ndarray) -> tuple[Tensor, Segments]:
        pieces = own.pieces._replace(slots=torch.tensor(other, dtype=torch.int32)[own.pieces.slots])
        return sign[own.pieces.slots] * own.pieces.used, own._replace(pieces=pieces)

    return Sparse(
        *relabel(by_person, data.item_index), *relabel(by_item, data.person_index), cell[by_item.pieces.slots]
    )


def lay_out(data: Responses) -> Layout:
    """One lane, in whichever layout is faster."""
    observed = len(data.correct) / (len(data.persons) * len(data.items))
    return sparse(data) if 0 < observed < _SPARSE_BELOW or data.has_repeats else dense(data)
