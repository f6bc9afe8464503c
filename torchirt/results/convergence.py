"""Whether a fit can be trusted, in numbers and in a sentence."""

from typing import NamedTuple

import numpy as np
import pandas as pd

R_HAT_LIMIT = 1.05
LEAST_ESS = 100
_NAMED = 3


class Convergence(NamedTuple):
    """converged: whether every chain ran to its end, and every judged quantity met both limits.

    r_hat, ess_bulk: the worst values. table: both for each judged quantity, worst first.
    """

    converged: bool
    r_hat: float
    ess_bulk: float
    message: str
    table: pd.DataFrame

    def __bool__(self) -> bool:
        return self.converged

    def __str__(self) -> str:
        return self.message


def judge(table: pd.DataFrame, faults: list[str]) -> Convergence:
    """table: sd, r_hat and ess_bulk of each judged quantity. faults: what else went wrong, as clauses."""
    table = table.loc[table["sd"] != 0, ["r_hat", "ess_bulk"]].sort_values(
        "r_hat", ascending=False, na_position="first"
    )
    r_hat, ess = table["r_hat"], table["ess_bulk"].sort_values()
    faults = list(faults)
    if r_hat.isna().any() or table.empty:
        faults.append("there are too few usable draws to judge")
    for values, bad, text, form in (
        (r_hat, r_hat > R_HAT_LIMIT, f"R-hat is above {R_HAT_LIMIT}", ".3f"),
        (ess, ess < LEAST_ESS, f"bulk ESS is below {LEAST_ESS}", ".0f"),
    ):
        if bad.any():
            worst = ", ".join(f"{name} ({value:{form}})" for name, value in values.head(min(_NAMED, bad.sum())).items())
            faults.append(f"{text} for {bad.sum()} of {len(table)} quantities, worst {worst}")
    largest, smallest = (float(r_hat.max()), float(ess.min())) if len(table) else (np.nan, np.nan)
    if faults:
        message = f"Not converged: {'; '.join(faults)}. Do not rely on these estimates; run with more warmup and draws."
    else:
        message = f"Converged: the largest R-hat is {largest:.3f} and the smallest bulk ESS is {smallest:.0f}."
    return Convergence(not faults, largest, smallest, message, table)
