"""MCMCpack and JAGS, with an R process for each chain."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def sample(label: str, name: str, data: Any, sweeps: int, chains: int) -> tuple[dict[str, Any], float]:
    """The time is the slowest chain's."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y.txt"), data.dense(), "%d")
        np.savetxt(Path(folder, "x.txt"), np.c_[np.ones(len(data.persons)), data.person_table])
        command = ["Rscript", str(Path(__file__).with_name("chain.R")), label, name, str(sweeps)]
        runs = [subprocess.Popen([*command, str(n + 1)], cwd=folder, stdout=subprocess.DEVNULL) for n in range(chains)]
        if any([run.wait() for run in runs]):  # noqa: C419  (every process must be waited for)
            raise RuntimeError(f"{label} failed on {name}")
        tables = [pd.read_csv(Path(folder, f"chain{n + 1}.csv")) for n in range(chains)]
    variables = tables[0].columns.str.partition("[").get_level_values(0)
    draws = {each: np.array([table.loc[:, variables == each] for table in tables]) for each in variables.unique()}
    draws = {each: values[..., 0] if each in ("sigma", "seconds") else values for each, values in draws.items()}
    seconds = draws.pop("seconds").max()
    return draws, seconds
