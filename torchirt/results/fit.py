"""The result of sampling one model on one data set."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from torchirt.errors import InputError, listed
from torchirt.models.base import Model
from torchirt.models.dynamic import Dynamic
from torchirt.results import checks, comparison, days, folder, positions, scoring, tables
from torchirt.results.convergence import Convergence, judge

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Run:
    """How a fit was drawn.

    stream: the name, starting with the seed, from which its random streams derive.
    seconds, compile_seconds: of sampling and of compiling or loading, shared among the fits of a batch.
    """

    stream: tuple[int | str, ...]
    warmup: int
    thin: int
    backend: str
    sampler: str
    device: str
    compiled: bool
    seconds: float
    compile_seconds: float
    interrupted: bool


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Posterior draws, with the model and data that they came from.

    posterior: every draw of the parameters, (chain, draw, ...).
    person_draws: some draws of the person variables; its `draw` labels are among the posterior's.
    person_moments: their mean and variance in each chain over all draws, (chain, moment, ...).
    A model with several settings, such as several τ, adds a dimension after those.
    """

    model: Model
    data: Any
    posterior: xr.Dataset
    person_draws: xr.Dataset
    person_moments: xr.Dataset
    run: Run
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        return f"<Fit of {self.model.name}: {sizes['chain']} chains × {sizes['draw']} draws. {self.convergence}>"

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return tables.summarise(self.posterior)

    def summary(self, *, gelman_rubin: bool = False) -> pd.DataFrame:
        """Estimates and diagnostics, a row a parameter. `gelman_rubin` adds the classic factor as a column."""
        if gelman_rubin:
            return self._summary.assign(gelman_rubin=tables.summarise(self.posterior, ["gelman_rubin"]).to_numpy())
        return self._summary.copy()

    def persons(self) -> pd.DataFrame:
        """A row for each ability. Mean and sd use every draw; quantiles and diagnostics use `person_draws`."""
        return tables.person_table(self.person_draws, self.person_moments, self.data.person_column)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the run short."""
        return self.run.interrupted

    @cached_property
    def failed_chains(self) -> list[int]:
        """The chains that went non-finite. Their draws are NaN, and summaries leave them out."""
        first = next(iter(self.posterior.data_vars.values())).to_numpy()
        return [int(chain) for chain in np.flatnonzero(np.isnan(first).reshape(len(first), -1).any(1))]

    @cached_property
    def convergence(self) -> Convergence:
        """Whether the fit can be trusted, naming the worst parameters if not."""
        faults = ["the run was interrupted"] if self.interrupted else []
        if self.failed_chains:
            faults.append(f"chain {', '.join(map(str, self.failed_chains))} went non-finite and is left out")
        return judge(tables.summarise(self.model.judged(self.posterior), ["sd", "r_hat", "ess_bulk"]), faults)

    @property
    def converged(self) -> bool:
        """Short for `convergence.converged`."""
        return self.convergence.converged

    def at(self, **setting: float) -> "Fit":
        """The fit at one of the model's settings: `fit.at(tau=0.5)`."""
        axis, models = self.model.settings() or ("", {})
        if list(setting) != [axis] or setting[axis] not in models:
            have = f"has {axis} = {', '.join(map(str, models))}" if models else "has a single setting"
            raise InputError(f"cannot select {setting}: this fit {have}")
        parts: dict[str, Any] = {
            name: getattr(self, name).sel(setting, drop=True)
            for name in ("posterior", "person_draws", "person_moments")
        }
        return dataclasses.replace(self, model=models[setting[axis]], **parts)

    def criteria(self, *, held_out: str | None = None, draws: int = 400) -> pd.DataFrame:
        """PSIS-LOO, WAIC and DIC, as `torchirt.compare` gives them."""
        return comparison.compare([self], held_out=held_out, draws=draws)

    def check(self, *, draws: int = 200, seed: int = 0) -> checks.Checks:
        """Posterior predictive checks of the score distribution, of each item, and of each pair of items."""
        return checks.check(self, draws, seed)

    def score(self, data: Any, *, draws: int = 200, seed: int = 0) -> pd.DataFrame:
        """The abilities of new persons, with the uncertainty of the items carried through from this many draws.

        data: `Responses` or a frame with some of the fitted items and the model's covariates, an array with all the
        items, or for a dynamic fit a `Log`.
        """
        if isinstance(self.model, Dynamic):
            from torchirt.online import score_log

            return score_log(self, data, draws, seed)
        return scoring.score(self, data, draws, seed)

    def plausible_values(self, count: int = 10) -> pd.DataFrame:
        """A row for each ability, with columns pv1, pv2, ... Each column is one joint posterior draw."""
        return scoring.plausible_values(self, count)

    def reliability(self) -> pd.Series:
        """For each dimension, the share of the abilities' variance that their posterior means account for."""
        return scoring.reliability(self)

    def probabilities(self, persons: Any = None, items: Any = None) -> pd.DataFrame:
        """The posterior chance of a right answer for these persons and items, answered or not. By default, all."""
        return scoring.probabilities(self, persons, items)

    def item_clusters(self, count: int | None = None) -> pd.Series:
        """Latent space: each item's cluster, numbered from 1. By default the data choose how many."""
        return positions.item_clusters(self, count)

    def nearest_items(self, count: int = 3) -> pd.DataFrame:
        """Latent space: each person's nearest and farthest items."""
        return positions.nearest_items(self, count)

    def forecast(self, ahead: Any, *, difficulty: Any = None, tests: int = 1, seed: int = 0) -> pd.DataFrame:
        """Dynamic: each person's ability `ahead` time units after their last day.

        difficulty: adds the `chance` of a right answer on a test this hard, taken as one of `tests` that day.
        `ahead` and `difficulty` are one number, or one for each person.
        """
        if not isinstance(self.model, Dynamic):
            raise InputError(f"a forecast needs a dynamic fit, and this one is of {self.model.name}")
        return days.forecast(self.model, self.posterior, ahead, difficulty, tests, seed)

    def plot(self, kind: str = "traces", **options: Any) -> "Figure":
        """A Matplotlib figure. The kinds, with their options:

        traces(parameters), scores, items(items), information, wright, quantiles(mean), groups,
        map(colour, axes, clusters), trajectories(persons, online), growth.
        """
        from torchirt.results import plots

        if kind not in plots.available(self):
            raise InputError(f"this fit has no plot {kind!r}; it has {listed(plots.available(self), 10)}")
        return plots.PLOTS[kind].draw(self, **options)

    def write(self, path: str | Path, *, overwrite: bool = False, report: bool = True, **plot_options: Any) -> None:
        """Fill a folder with posterior.nc, summary.csv, persons.csv and report.html.

        plot_options: `mean`, `colour` or `online`, for the report's plots.
        """
        folder.write(self, Path(path), overwrite, report, plot_options)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the whole fit to one netCDF file, which `torchirt.load` and ArviZ both open."""
        from torchirt.results.storage import save

        save(self, Path(path), overwrite)
