"""How well estimates recover the truth, with Monte Carlo standard errors over replications."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

MEASURES = ("bias", "rmse", "coverage", "cosine", "centred_cosine")


def _cosine(estimates: np.ndarray, truths: np.ndarray) -> float:
    lengths = np.linalg.norm(estimates) * np.linalg.norm(truths)
    return float(estimates @ truths / lengths) if len(truths) > 1 and lengths > 1e-12 else np.nan


class Recovery:
    """One row of a summary, fed a replication at a time. It keeps one number for each entry of each replication.

    with_held: whether entries held at their values, such as an anchor's, count towards bias and RMSE.
    """

    def __init__(self, with_held: bool) -> None:
        self._with_held, self._slots = with_held, dict[str, int]()
        self._rows: dict[int, tuple[list[float], np.ndarray, np.ndarray]] = {}

    def add(self, replication: int, labels: Iterable[str], values: np.ndarray) -> None:
        """values: [entries, 5] of truth, mean, sd and the interval's ends."""
        truth, mean, sd, low, high = values.T
        free = sd > 0
        if not free.any():
            return
        counted = free | self._with_held
        slots = np.array([self._slots.setdefault(label, len(self._slots)) for label in labels], np.int32)
        covered = ((low <= truth) & (truth <= high))[free].mean()
        cosines = [_cosine(mean, truth), _cosine(mean - mean.mean(), truth - truth.mean())]
        errors = (mean - truth)[counted]
        self._rows[replication] = [errors.mean(), covered, *cosines], slots[counted], (errors**2).astype(np.float32)

    def measures(self) -> dict[str, float]:
        """RMSE is of each entry over replications, then averaged. Its standard error is by the delta method."""
        if not self._rows:
            return {}
        rows = [self._rows[number] for number in sorted(self._rows)]
        sums, counts = np.zeros((2, len(self._slots)))
        for _, slots, squares in rows:
            sums[slots] += squares
            counts[slots] += 1
        roots = np.sqrt(sums / np.maximum(counts, 1))
        table = pd.DataFrame([row[0] for row in rows], columns=["bias", "coverage", "cosine", "centred_cosine"])
        table["rmse"] = [np.mean(squares / np.maximum(2 * roots[slots], 1e-300)) for _, slots, squares in rows]
        means, errors = table.mean().to_dict() | {"rmse": np.sort(roots[counts > 0]).mean()}, table.sem()
        return {key: value for name in MEASURES for key, value in ((name, means[name]), (f"{name}_mcse", errors[name]))}


def recover(parts: Iterable[pd.DataFrame], with_held: bool) -> dict[tuple[str, str], dict[str, float]]:
    """The measures of each (model, parameter) that has a truth, from one condition's estimates."""
    found: dict[tuple[str, str], Recovery] = {}
    for part in parts:
        part = part.dropna(subset=["truth", "mean"])
        values, labels = part[["truth", "mean", "sd", "q2.5", "q97.5"]].to_numpy(), part["parameter"].to_numpy()
        groups = part.groupby(["model", "pooled_as", "replication"], sort=False).indices
        for (model, name, replication), rows in sorted(groups.items(), key=lambda group: group[1][0]):
            found.setdefault((model, name), Recovery(with_held)).add(replication, labels[rows], values[rows])
    return {name: measures for name, each in found.items() if (measures := each.measures())}
