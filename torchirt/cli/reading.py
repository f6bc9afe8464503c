"""The flags that say how a file is to be read."""

import argparse
import inspect
from collections.abc import Sequence
from typing import Any

from torchirt.cli.parsing import given
from torchirt.data import read


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def add_flags(parser: argparse.ArgumentParser, *, table: bool, log: bool) -> None:
    """For a table of persons and items, a log of responses over time, or either."""
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, SPSS, Stata or Parquet")
    add = parser.add_argument_group("what the file holds").add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    if table:
        add("--items", **many, metavar="NAME", help="the item columns, by name or by a quoted pattern such as 'M*'")
        add("--item", metavar="COLUMN", help="with a row a response: the column that names the item")
        add("--key", **many, help="the right answers: a file of items and answers, ITEM=B pairs, or ABDC… in order")
        add("--item-table", metavar="FILE", help="a row an item, named in a column 'item', to give dimensions")
    add("--person", metavar="COLUMN", help="the persons' ids; by default a column that plainly holds them")
    add("--response", metavar="COLUMN", help="with a row a response: the column of 0 and 1 (in a log, 'correct')")
    if log:
        add("--time", metavar="COLUMN", required=not table, help="in a log: a number, date or timestamp")
        add("--test", metavar="COLUMN", help="in a log: the test; without it, a person's day is one test")
        add("--difficulty", metavar="COLUMN", help="in a log: the test's nominal difficulty, in logits")
        add("--date-format", metavar="FORMAT", help="for dates that could be read two ways, such as %%d/%%m/%%Y")
    add("--missing", **many, metavar="CODE", help="codes for no response, as 9 99; for one column, as escs=99")
    add("--recode", **many, metavar="OLD=NEW", help="what other codes mean, as 1=0 2=1")
    add = parser.add_argument_group("only if the file leaves it in doubt").add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row names the columns")
    add("--sheet", help="the sheet of a workbook")
    add("--encoding", help="such as cp1250")
    add("--separator", type=_separator, help="such as ';', tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")


def read_file(options: argparse.Namespace, covariates: Sequence[str] = ()) -> Any:
    """The file as `Responses` or a `Log`."""
    return read(options.file, **given(options, inspect.signature(read).parameters), covariates=covariates)
