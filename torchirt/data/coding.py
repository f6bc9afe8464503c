"""Turns the codes in a response column into right, wrong and missing. No code is guessed at."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchirt.data.cells import code, distinct, label
from torchirt.data.files import read_table
from torchirt.errors import InputError, listed

ABSENT = -1


def as_list(values: Any) -> list[Any]:
    """Nothing, one value or several as a list."""
    if values is None:
        return []
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _pairs(given: Any, option: str, example: str) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping | pd.Series):
        return list(given.items())
    entries = [str(entry).rpartition("=") for entry in as_list(given)]
    if not all(equals for _, equals, _ in entries):
        raise InputError(f"{option} takes pairs such as {example}, not {given!r}")
    return [(left, right) for left, _, right in entries]


def _answer_key(key: Any, items: Sequence[str]) -> dict[str, Any]:
    entries = [] if isinstance(key, Mapping | pd.Series) else as_list(key)
    if len(entries) == 1 and (isinstance(entries[0], os.PathLike) or os.path.isfile(str(entries[0]))):
        table = read_table(entries[0], [], header=True)
        key = table.iloc[0] if len(table) == 1 else table.set_index(table.columns[0]).iloc[:, -1]
    elif entries and not any("=" in str(entry) for entry in entries):
        if len(entries) == 1 and len(items) > 1:
            entries = str(entries[0]).split(",") if "," in str(entries[0]) else list(str(entries[0]))
        if len(entries) != len(items):
            raise InputError(
                f"the key has {len(entries)} answers for {len(items)} items, and is not the name of a file"
            )
        key = dict(zip(items, entries, strict=True))
    answers = {label(item): code(answer) for item, answer in _pairs(key, "key", "q1=B")}
    if unknown := [item for item in answers if item not in items or answers[item] is None]:
        raise InputError(f"the key names {listed(unknown)}, but that is not an item, or is given no answer")
    return answers


class Coding:
    """The user's missing codes, recoding and answer key. `by_column` holds the codes given for single columns."""

    def __init__(self, table: pd.DataFrame, items: Sequence[str], missing: Any, recode: Any, key: Any) -> None:
        self.by_column: dict[str, set[Any]] = {}
        named = missing if isinstance(missing, Mapping) else [each for each in as_list(missing) if "=" in str(each)]
        for column, codes in _pairs(named, "missing", "escs=99"):
            if column not in table:
                raise InputError(f"missing codes are given for {column!r}, but there is no such column")
            self.by_column.setdefault(column, set()).update(map(code, as_list(codes)))
        plain = [] if isinstance(missing, Mapping) else [each for each in as_list(missing) if "=" not in str(each)]
        self._scores: dict[Any, int] = dict.fromkeys([None, *map(code, plain)], ABSENT)
        for old, new in _pairs(recode, "recode", "1=0 2=1"):
            if code(new) not in (0, 1, None):
                raise InputError(f"recode turns {old} into {new}, but a response must become 0, 1 or NA")
            self._scores[code(old)] = ABSENT if code(new) is None else int(code(new) == 1)
        self._key = _answer_key(key, items)

    def _score(self, text: str, column: str, item: str) -> int | None:
        value, answer = code(text), self._key.get(item)
        if value in self.by_column.get(column, ()):
            return ABSENT
        if value in self._scores:
            return self._scores[value]
        if answer is None:
            return int(value == 1) if value in (0, 1) else None
        # Beside a key, a value of another kind, or a customary missing code, may not be a wrong answer at all.
        doubtful = type(value) is not type(answer) or re.fullmatch(r"-.*|9+|9+[678]|[?*]", text)
        return 1 if value == answer else None if doubtful else 0

    def scores(self, values: pd.Series, item: str = "", advice: str = "") -> np.ndarray:
        """int8: 1, 0 or `ABSENT` for each row of a response column."""
        positions, labels = distinct(values)
        found = [self._score(text, str(values.name), item) for text in labels]
        if None in found:
            at = found.index(None)
            text, row = labels[at], int(np.argmax(positions == at)) + 1
            if item in self._key:
                fix = f"if it means no answer, list it in missing (--missing {text}); if wrong, use --recode {text}=0"
            elif {code(each) for each in labels} <= {1, 2, None}:
                fix = "if the coding is 1/2, say which is right with recode (--recode 1=0 2=1)"
            elif isinstance(code(text), str):
                fix = "score it with an answer key (--key) or recode (--recode), or list it in missing (--missing)"
            else:
                fix = (
                    f"if it means no answer, list it in missing (--missing {text}); else use recode (--recode {text}=0)"
                )
            raise InputError(
                f"column {values.name!r} has the value {text!r} (data row {row}), which is not 0, 1 or missing; "
                f"{advice}{fix}"
            )
        return np.asarray(np.array(found, np.int8)[positions])
