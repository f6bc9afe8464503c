"""A fit as one netCDF file: groups in ArviZ's layout, and the model and run as JSON. Nothing is pickled."""

import contextlib
import dataclasses
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from torchirt.errors import InputError
from torchirt.models import encoding
from torchirt.results.fit import Fit, Run

FORMAT_VERSION = 1
_GROUPS = ("posterior", "person_draws", "person_moments")


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only once it is whole and on disk."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or overwrite it with overwrite=True")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def save(fit: Fit, path: Path, overwrite: bool) -> None:
    """Write a fit."""
    described = {"model": encoding.encode(fit.model), "run": dataclasses.asdict(fit.run), "notes": fit.notes}
    root = xr.Dataset(attrs={"torchirt_format_version": FORMAT_VERSION, "torchirt": json.dumps(described, default=int)})
    groups = {"/": root, "data": fit.data.to_dataset()} | {name: getattr(fit, name) for name in _GROUPS}
    with replacing(path, overwrite) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")


def load(path: str | Path) -> Fit:
    """Open a saved fit: the file itself, or the folder that `torchirt fit` wrote."""
    path = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"there is no saved fit at {path}")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not a saved fit, or is damaged ({error})") from error
    version = tree.attrs.get("torchirt_format_version")
    if version is None:
        raise InputError(f"{path} is a netCDF file, but not a fit saved by torchirt")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this torchirt reads up to {FORMAT_VERSION}; upgrade it"
        )
    described = json.loads(tree.attrs["torchirt"])
    model = encoding.decode(described["model"])
    data = model.data_type.from_dataset(tree["data"].to_dataset())
    posterior, persons, moments = (tree[name].to_dataset() for name in _GROUPS)
    run = Run(**described["run"] | {"stream": tuple(described["run"]["stream"])})
    return Fit(model, data, posterior, persons, moments, run, tuple(described["notes"]))
