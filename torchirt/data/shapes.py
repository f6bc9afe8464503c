"""Wide and long tables as lists of observed responses."""

import fnmatch
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchirt.data.cells import code, distinct, is_missing, label
from torchirt.data.coding import ABSENT, Coding, as_list
from torchirt.data.columns import require
from torchirt.errors import InputError, listed

_ID_NAME = re.compile(
    r"(id)?[_. ]?(person|student|stud|subject|respondent|participant|examinee|case)?[_. ]?(id)?", re.I
)


class Observed(NamedTuple):
    """The observed responses, with the columns that describe persons and items still untyped."""

    person_index: np.ndarray
    item_index: np.ndarray
    correct: np.ndarray
    persons: list[str]
    items: list[str]
    person_rows: pd.DataFrame
    item_rows: pd.DataFrame
    person_column: str
    coding: Coding


def matching(names: list[str], patterns: Any) -> list[str]:
    """The names that any name or case-sensitive glob picks, in their own order."""
    chosen: set[str] = set()
    for pattern in map(label, as_list(patterns)):
        parts = [pattern] if pattern in names else [part.strip() for part in pattern.split(",")]
        for part in parts:
            found = [part] if part in names else [name for name in names if fnmatch.fnmatchcase(name, part)]
            if not found:
                raise InputError(
                    f"the item pattern {part!r} (--items) matches none of {listed(names, 10)}; case matters"
                )
            chosen.update(found)
    if not chosen:
        raise InputError("items is an empty list; name the item columns (--items)")
    return [name for name in names if name in chosen]


def identifiers(table: pd.DataFrame, column: str, role: str) -> tuple[np.ndarray, list[str]]:
    """`distinct` of a column that must have a value in every row."""
    positions, labels = distinct(require(table, column, role))
    for at, text in enumerate(labels):
        if is_missing(text):
            raise InputError(f"the {role} column {column!r} is missing in data row {np.argmax(positions == at) + 1}")
    return positions, labels


def _id_column(table: pd.DataFrame, others: list[str], first_will_do: bool) -> tuple[str | None, list[str]]:
    """The column that tells persons apart, if one plainly does; and all those that are named as ids are."""
    named = [name for name in others if _ID_NAME.fullmatch(name)] + [name for name in others if name == "row"]
    for name in named + [name for name in others[:1] if name == table.columns[0]]:
        labels = distinct(table[name])[1]
        if len(labels) == len(table) and not any(
            is_missing(text) or re.fullmatch(r"-?\d*[.,]\d+", text) for text in labels
        ):
            texts = [text for text in labels if len(text) > 1 and code(text) not in (0, 1)]
            if name in named or first_will_do or len(labels) > 9 or len(texts) == len(labels) > 2:
                return name, named
    return None, named


def wide(
    table: pd.DataFrame,
    items: Any,
    person: str | None,
    covariates: list[str],
    codes: tuple[Any, Any, Any],
    notes: list[str],
) -> Observed:
    """A row a person. Without `items`, every column is one but the ids and the `covariates`."""
    names = list(table.columns)
    chosen = [] if items is None else matching(names, items)
    if person in chosen:
        raise InputError(f"the item pattern (--items) also catches the person column {person!r}; narrow it")
    found, named = (
        (person, []) if person else _id_column(table, [n for n in names if n not in chosen], items is not None)
    )
    if items is None:
        chosen = [name for name in names if name not in (found, *named, *covariates)]
    if caught := [name for name in covariates if name in chosen]:
        raise InputError(f"the item pattern (--items) also catches the covariate {listed(caught)}; narrow it")
    if not chosen:
        raise InputError(f"the table has no item columns, only {listed(names)}")
    if found is not None:
        positions, persons = identifiers(table, found, "person")
        if len(persons) < len(table):
            twice = persons[int(np.argmax(np.bincount(positions) > 1))]
            raise InputError(
                f"person {twice!r} has more than one row in column {found!r}; remove the repeat, or if the table has "
                "a row a response, name its item and response columns (--item, --response)"
            )
    elif isinstance(table.index, pd.RangeIndex) or len(persons := distinct(table.index.to_flat_index())[1]) < len(
        table
    ):
        persons = [str(index + 1) for index in range(len(table))]
        if named:
            notes.append(f"Column {named[0]!r} has repeats or gaps, so persons are numbered by row.")
    coding = Coding(table, chosen, *codes)
    advice = (
        "if it is not an item, name the items (--items); "
        if items is None
        else "if it is not an item, narrow --items; "
    )
    scores = np.stack([coding.scores(table[name], name, advice) for name in chosen], 1)
    rows, columns = np.nonzero(scores != ABSENT)
    described = table.drop(columns=chosen)
    return Observed(
        rows, columns, scores[rows, columns], persons, chosen, described, pd.DataFrame(), found or "person", coding
    )


def constant_within(table: pd.DataFrame, owner: np.ndarray) -> pd.DataFrame:
    """The columns that have one value for each owner, with a row an owner."""
    first = np.unique(owner, return_index=True)[1]
    codes = {name: distinct(table[name])[0] for name in table}
    return table.iloc[first][[name for name, each in codes.items() if (each == each[first][owner]).all()]]


def long(
    table: pd.DataFrame,
    items: Any,
    person: str,
    item: str,
    response: str,
    codes: tuple[Any, Any, Any],
    notes: list[str],
) -> Observed:
    """A row a response. Other columns describe persons, or items, if they have one value for each."""
    (person_index, persons), (item_index, names) = (
        identifiers(table, person, "person"),
        identifiers(table, item, "item"),
    )
    repeated = pd.Index(person_index.astype(np.int64) * len(names) + item_index).duplicated()
    for row in np.flatnonzero(repeated)[:1]:
        raise InputError(
            f"person {persons[person_index[row]]!r} has item {names[item_index[row]]!r} more than once (columns "
            f"{person!r} and {item!r}, data row {row + 1}); keep one, "
            "or for answers over time give the time column (--time)"
        )
    values, others = require(table, response, "response"), table.drop(columns=[item, response])
    person_rows, item_rows = (
        constant_within(others, person_index),
        constant_within(others.drop(columns=person), item_index),
    )
    if varying := [name for name in others if name not in person_rows and name not in item_rows]:
        notes.append(f"Left out columns that vary within both a person and an item: {listed(varying)}.")
    chosen = names if items is None else matching(names, items)
    coding, scores = Coding(table, chosen, *codes), np.full(len(table), ABSENT, np.int8)
    position = pd.Index(chosen).get_indexer(names)
    wanted = position[item_index] >= 0
    if codes[2] is None:
        scores = coding.scores(values.where(wanted))
    else:
        for at, rows in pd.Series(item_index).groupby(item_index).indices.items():
            if position[at] >= 0:
                scores[rows] = coding.scores(values.iloc[rows], names[at])
    seen = scores != ABSENT
    return Observed(
        person_index[seen],
        position[item_index[seen]],
        scores[seen],
        persons,
        chosen,
        person_rows,
        item_rows[position >= 0],
        person,
        coding,
    )
