"""A flag for each field of a model, so that a new model needs no change here."""

import argparse
import dataclasses
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchirt.cli.parsing import flag, given
from torchirt.errors import InputError
from torchirt.models.base import Model


def _members(hint: Any) -> list[Any]:
    parts = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    return [each for each in parts if each is not type(None)]


def _pair(kind: Any) -> tuple[Callable[[Sequence[Any]], Any], tuple[str, ...]]:
    """How to build a prior, or an item's (a, b), from two numbers, and what those are called."""
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return lambda numbers: kind(*numbers), tuple(field.name.upper() for field in dataclasses.fields(kind))
    return tuple, ("A", "B")


def _described(hint: Any) -> tuple[dict[str, Any], Callable[[Any], Any]]:
    """The arguments of `add_argument` for a type, and what turns the parsed flag into that type."""
    kind, *others = _members(hint)
    if kind is bool:
        return {"action": "store_true", "default": None}, bool
    if typing.get_origin(kind) is Mapping:
        build, names = _pair(typing.get_args(kind)[1])
        form = f"NAME={','.join(names)}"

        def mapping(entries: list[str]) -> dict[str, Any]:
            found = {}
            for name, _, numbers in (entry.rpartition("=") for entry in entries):
                try:
                    first, second = map(float, numbers.split(",") if name else ())
                except ValueError:
                    raise InputError(f"expected {form}, not {name + '=' * bool(name) + numbers!r}") from None
                found[name] = build((first, second))
            return found

        return {"nargs": "+", "action": "extend", "metavar": form}, mapping
    if dataclasses.is_dataclass(kind):
        build, names = _pair(kind)
        return {"nargs": 2, "type": float, "metavar": names}, build
    if others:
        return {"nargs": "+", "action": "extend"}, lambda texts: [part for text in texts for part in text.split(",")]
    return {"type": kind}, kind


def _fields(model: type[Model]) -> dict[str, tuple[str, Any]]:
    hints = typing.get_type_hints(model)
    fields = sorted(dataclasses.fields(model), key=lambda field: "prior" in field.name)
    return {field.name: (field.metadata["help"], hints[field.name]) for field in fields}


def add_flags(parser: argparse.ArgumentParser, model: type[Model]) -> None:
    """With the priors last."""
    groups = [parser.add_argument_group(title) for title in ("the model", "its priors")]
    for name, (text, hint) in _fields(model).items():
        groups["prior" in name].add_argument(flag(name), help=text.replace("%", "%%"), **_described(hint)[0])


def build(model: type[Model], options: argparse.Namespace) -> Model:
    """The model that the flags describe."""
    fields, values = _fields(model), {}
    for name, value in given(options, fields).items():
        try:
            values[name] = _described(fields[name][1])[1](value)
        except InputError as error:
            raise InputError(f"{flag(name)}: {error}") from None
    return model(**values)
