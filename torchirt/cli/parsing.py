"""An argument parser whose errors are one line."""

import argparse
from typing import Any, NoReturn

from torchirt.errors import InputError


class Parser(argparse.ArgumentParser):
    """Flags cannot be abbreviated, so that a new flag never breaks a script."""

    def __init__(self, prog: str, description: str | None, epilog: str | None = None, usage: str | None = None) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(prog, usage, description, epilog, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def given(options: argparse.Namespace, names: Any) -> dict[str, Any]:
    """Those of the named options that were set."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def flag(name: str) -> str:
    """The flag for a Python name."""
    return "--" + name.replace("_", "-")
