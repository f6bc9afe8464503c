"""A study's folder: study.json says what it holds, and parts/ has a file for each condition of each finished batch."""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from torchirt.errors import InputError, listed
from torchirt.saving import check_writable, replacing
from torchirt.studies import conditions as grid
from torchirt.studies.conditions import Condition

FORMAT_VERSION = 1
TABLES = ("summary.csv", "replications.csv", "estimates.csv", "recovery.png")
COLUMNS = {
    "runs": ("model", "replication", "status", "r_hat", "ess_bulk", "message"),
    "estimates": ("model", "replication", "parameter", "pooled_as", "truth", "mean", "sd", "q2.5", "q97.5"),
}
_MANIFEST = "study.json"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process dies, however it dies."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / "study.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}; wait for it to end, or choose another folder") from None
    try:
        for leftover in (*folder.glob(".*.part"), *folder.glob("parts/*/.*.part")):
            leftover.unlink()
        yield
    finally:
        lock.release()


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """None if the folder holds no study."""
    path = folder / _MANIFEST
    if not path.is_file():
        return None
    try:
        manifest = json.loads(path.read_text("utf-8"))
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not torchirt's ({error}); choose another folder") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; this torchirt reads up to {FORMAT_VERSION}: upgrade it")
    return dict(manifest)


def _model_differences(held: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    kinds = [sorted(f"{label} ({each['model']})" for label, each in models.items()) for models in (held, wanted)]
    if kinds[0] != kinds[1]:
        yield f"the models are {listed(kinds[0])} there and {listed(kinds[1])} here"
        return
    for label, model in held.items():
        # Only the fields that the folder knows of, so that a later release may add one.
        for name, value in model["fields"].items():
            if (now := wanted[label]["fields"].get(name)) != value:
                yield f"{name} of {label} is {value!r} there and {now!r} here"


def _differences(held: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    for name, value in ({"seed": held["seed"]} | held["sampling"]).items():
        if (now := ({"seed": wanted["seed"]} | wanted["sampling"])[name]) != value:
            yield f"{name} is {value} there and {now} here"
    before, after = (
        {grid.key(condition): (condition, models) for condition, models in zip(*parts, strict=True)}
        for parts in ((each["conditions"], each["models"]) for each in (held, wanted))
    )
    for side, own, other in (("there", before, after), ("here", after, before)):
        if only := [grid.shown(condition) for name, (condition, _) in own.items() if name not in other]:
            yield f"the conditions {listed(only, 3)} are only {side}"
    for name in filter(after.__contains__, before):
        yield from _model_differences(before[name][1], after[name][1])
        digests = [each["digests"].get(name) for each in (held, wanted)]
        if held["seed"] == wanted["seed"] and all(digests) and digests[0] != digests[1]:
            yield f"the simulator gives other data for {grid.shown(before[name][0])}"


def claim(folder: Path, wanted: dict[str, Any]) -> None:
    """Record a design in a folder, or refuse if the folder holds anything that it would spoil."""
    if (held := read_manifest(folder)) is None:
        if present := [name for name in (*TABLES, "parts", "posterior.nc") if (folder / name).exists()]:
            raise InputError(f"{folder} holds {listed(present)} but no {_MANIFEST}; choose another folder")
    elif differences := list(dict.fromkeys(_differences(held, wanted))):
        raise InputError(f"{folder} holds another study: {'; '.join(differences[:4])}. Choose another folder")
    digests = (held or {}).get("digests", {}) | {name: each for name, each in wanted["digests"].items() if each}
    with replacing(folder / _MANIFEST) as temporary:
        manifest = {"format_version": FORMAT_VERSION} | (held or wanted) | {"digests": digests}
        temporary.write_text(json.dumps(manifest, indent=1), "utf-8")


def _home(folder: Path, condition: Condition) -> Path:
    return folder / "parts" / hashlib.sha256(grid.key(condition).encode()).hexdigest()[:16]


def write_part(folder: Path, condition: Condition, runs: pd.DataFrame, estimates: Sequence[pd.DataFrame]) -> None:
    """Whole replications of one condition, as plain arrays in one file."""
    arrays: dict[str, Any] = {}
    for kind, table in (("runs", runs), ("estimates", pd.concat(estimates) if estimates else pd.DataFrame())):
        for name, column in table.reindex(columns=COLUMNS[kind]).items():
            arrays[f"{kind}.{name}"] = column.to_numpy() if column.dtype.kind in "if" else np.array(list(column), str)
    path = _home(folder, condition) / f"{runs['replication'].min():07d}.npz"
    with replacing(path, overwrite=False) as temporary, temporary.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def parts(folder: Path, condition: Condition, kind: str) -> Iterator[pd.DataFrame]:
    """The "runs" or "estimates" in each of a condition's files."""
    for path in sorted(_home(folder, condition).glob("*.npz")):
        try:
            with np.load(path) as arrays:
                table = pd.DataFrame({name: arrays[f"{kind}.{name}"] for name in COLUMNS[kind]})
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged ({error}); delete it and run the study again to redo it") from None
        if len(table):
            yield table


def read(folder: Path, condition: Condition, kind: str) -> pd.DataFrame:
    """A condition's whole table, in an order that does not depend on the batches."""
    tables = list(parts(folder, condition, kind)) or [pd.DataFrame(columns=COLUMNS[kind])]
    return pd.concat(tables).sort_values(["replication", "model"], kind="stable", ignore_index=True)
