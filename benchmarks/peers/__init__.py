"""Outside samplers. Each returns its draws, [chains, draws, ...] under torchirt's names, and the seconds they took."""

import importlib
import importlib.util
import shutil
import subprocess
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from benchmarks.problems import PROBLEMS


class Peer(NamedTuple):
    """absent: why it cannot run here, or None. sweeps: of each chain."""

    module: str
    models: Collection[str]
    absent: Callable[[], str | None]
    sweeps: int


def _no_python(package: str) -> str | None:
    return None if importlib.util.find_spec(package) else f"{package} is not installed"


def _no_r(package: str) -> str | None:
    command = ["Rscript", "-e", f"library({package})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    return None if found else f"R's {package} is not installed"


PEERS = {
    "NumPyro NUTS": Peer("nuts", PROBLEMS, lambda: _no_python("numpyro"), 1200),
    "MCMCpack": Peer("r", ["2pno"], lambda: _no_r("MCMCpack"), 8000),
    "JAGS": Peer("r", ["2pno", "2pl", "regression"], lambda: _no_r("rjags"), 1200),
    "mirt": Peer("mirt_gibbs", ["2pl"], lambda: _no_python("mirt"), 6000),
}


def run(label: str, name: str, data: Any, sweeps: int, chains: int) -> tuple[dict[str, Any], float]:
    """A chain for each core, a quarter of it warm-up. Start-up and compilation are not timed."""
    module = importlib.import_module(f"benchmarks.peers.{PEERS[label].module}")
    draws, seconds = module.sample(label, name, data, sweeps, chains)
    return draws, seconds
