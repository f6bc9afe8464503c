"""Keeps the code generated for a function on disk, so that it is traced once."""

import hashlib
import inspect
import json
import math
import os
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType

import torch
from filelock import FileLock
from torch import Tensor

from torchirt.engine.signature import Signature, signature

_GENERATOR = (
    "tracing.py",
    "lanes.py",
    "cpu/loops.py",
    "cpu/lowering.py",
    "cpu/codegen.py",
    "cuda/lowering.py",
    "cuda/codegen.py",
)


def cache_folder() -> Path:
    """Where compiled sweeps are kept: $TORCHIRT_CACHE, or torchirt under the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("TORCHIRT_CACHE") or home / "torchirt")


def _imported(module: ModuleType) -> Iterable[ModuleType]:
    for value in list(vars(module).values()):
        found = value if isinstance(value, ModuleType) else sys.modules.get(getattr(value, "__module__", None) or "")
        # A package's namespace grows with whatever else has been imported, so only plain modules are followed.
        if found is not None and not hasattr(found, "__path__"):
            yield found


@cache
def source_digest(module_name: str) -> str:
    """A hash of a module's source, of everything of ours or its own that it imports, and of the code generator."""
    packages = ("torchirt", "torchirt_kernels", module_name.partition(".")[0])
    seen, waiting = {}, [sys.modules[module_name]]
    while waiting:
        module = waiting.pop()
        if module.__name__ not in seen and module.__name__.partition(".")[0] in packages:
            seen[module.__name__] = inspect.getsource(module)
            if not module.__name__.startswith("torchirt.data"):
                waiting.extend(_imported(module))
    sources = [text for name, text in sorted(seen.items()) if not name.startswith("torchirt.data")]
    sources += [path.read_text("utf-8") for name in _GENERATOR for path in sorted(Path(__file__).parent.glob(name))]
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def generated(
    generate: Callable[[Signature], tuple[str, str]], identity: str, tensors: Sequence[Tensor], fixed: Collection[int]
) -> tuple[str, list[int]]:
    """Source code for inputs shaped like `tensors`, and the values of its free sizes.

    generate: gives the source, and the condition on the sizes under which it is right.
    identity: everything but the shapes that the code depends on. fixed: lengths that must be compiled in.
    """
    cache_folder().mkdir(parents=True, exist_ok=True)
    for exact in (False, True):
        wanted, sizes = signature(tensors, fixed, exact=exact)
        path = cache_folder() / (
            hashlib.sha256(repr((identity, wanted, torch.__version__)).encode()).hexdigest()[:32] + ".json"
        )
        with FileLock(path.with_suffix(".lock")):
            try:
                source, guard = json.loads(path.read_text("utf-8"))
            except (OSError, ValueError):
                source, guard = generate(wanted)
                path.write_text(json.dumps([source, guard]), "utf-8")
        if eval(guard, {"math": math, "torch": torch, "L": {f"t{index}": size for index, size in enumerate(sizes)}}):
            break
    return source, sizes
