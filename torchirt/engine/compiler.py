"""Compiles a function of flat tensors once, keeps the result on disk, and loads it without tracing again."""

import hashlib
import inspect
import json
import os
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor

from torchirt.engine.signature import Signature, signature

Flat = Callable[[Sequence[Tensor]], Sequence[Tensor]]

_loaded: dict[str, tuple[Callable[[list[Any]], Sequence[Tensor]], str]] = {}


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
    sources += [Path(__file__).with_name(f"{name}.py").read_text("utf-8") for name in ("codegen", "lowering", "lanes")]
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def _load(function: Flat, identity: str, wanted: Signature) -> tuple[Callable[[list[Any]], Sequence[Tensor]], str]:
    on_gpu = wanted.device.startswith("cuda")
    hardware = torch.cuda.get_device_name(wanted.device) if on_gpu else torch.backends.cpu.get_cpu_capability()
    key = hashlib.sha256(repr((identity, wanted, torch.__version__, hardware)).encode()).hexdigest()[:32]
    if key in _loaded:
        return _loaded[key]
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    # Inductor's own default is a temporary folder, which would lose the built kernels at each restart.
    os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(folder / "inductor"))
    from torch._inductor import config
    from torch._inductor.codecache import PyCodeCache

    path = folder / f"{key}.json"
    with FileLock(folder / f"{key}.lock"):
        try:
            source, guard = json.loads(path.read_text("utf-8"))
        except (OSError, ValueError):
            from torchirt.engine.codegen import generate

            source, guard = generate(function, wanted)
            path.write_text(json.dumps([source, guard]), "utf-8")
        # Worker processes would re-import the user's script; only Triton needs them, and only to compile sooner.
        with config.patch({"worker_start_method": "subprocess"} | ({"compile_threads": 1} if on_gpu else {})):
            _loaded[key] = PyCodeCache.load(source).call, guard
    return _loaded[key]


def compiled(function: Flat, identity: str, tensors: Sequence[Tensor], fixed: Collection[int], *, wide: bool) -> Flat:
    """`function` as one compiled graph, for contiguous inputs shaped like `tensors`.

    identity: everything but the shapes that the graph depends on. fixed: lengths that the function must see as numbers.
    wide: whether to split work within lanes, for more threads than there are lanes.
    """
    wanted, sizes = signature(tensors, fixed, wide=wide)
    call, guard = _load(function, identity, wanted)
    from torch.fx.experimental.symbolic_shapes import SYMPY_INTERP

    if not eval(guard, dict(SYMPY_INTERP), {"L": {f"t{index}": size for index, size in enumerate(sizes)}}):
        wanted, sizes = signature(tensors, fixed, wide=wide, exact=True)
        call, _ = _load(function, identity, wanted)
    return lambda inputs: call([*sizes, *inputs])
