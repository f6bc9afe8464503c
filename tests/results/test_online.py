import numpy as np
import pandas as pd
import pytest
from scipy import special

import torchirt as ti
from tests.support import LARGEST_Z

pytestmark = pytest.mark.xdist_group("online")
MODEL = ti.Dynamic(drift_sd=0.05, priors="proper")
LOG = ti.simulate(MODEL, seed=0, persons=2, days=7, tests=3, items=8, gaps=[5]).data
EARLY = LOG.tests["time"] <= 20
OPTIONS = {"seed": 1, "compile": True}


@pytest.fixture(scope="module")
def replay():
    return ti.Online(MODEL, LOG, **OPTIONS)


def assert_same_posterior(one, other):
    gaps = (one["mean"].to_numpy() - other["mean"].to_numpy()) / np.hypot(
        one["mcse_mean"], other["mcse_mean"].to_numpy()
    )
    assert gaps.abs().max(skipna=False) < LARGEST_Z


def test_an_estimate_ignores_later_data(replay):
    perfect = LOG.with_tests(LOG.tests.assign(right=LOG.tests["right"].where(EARLY, 8)))
    other, early = ti.Online(MODEL, perfect, **OPTIONS).estimates, LOG.occasion_time <= 20
    # The drift is fixed and every stream is by position, so the very draws are the same.
    np.testing.assert_allclose(other["mean"][early], replay.estimates["mean"][early], atol=1e-5)
    assert (other["mean"] > replay.estimates["mean"])[~early].all()


def test_an_estimate_is_the_posterior_given_the_days_so_far(replay):
    summary = ti.fit(MODEL, LOG.with_tests(LOG.tests[EARLY]), **OPTIONS).summary()
    assert_same_posterior(summary.filter(like="latest", axis=0), replay.estimates[LOG.occasion_time == 20])


def test_an_update_from_saved_state_samples_only_the_new_days(replay, tmp_path):
    first = ti.Online(MODEL, LOG.with_tests(LOG.tests[EARLY]), **OPTIONS)
    first.save(tmp_path / "state.nc")
    online = ti.Online.load(tmp_path / "state.nc")
    assert len(online.update(LOG.with_tests(LOG.tests[~EARLY]))) == 6
    pd.testing.assert_series_equal(online.estimates["mean"][first.estimates.index], first.estimates["mean"])
    assert_same_posterior(online.estimates, replay.estimates)
    assert online.update(LOG).empty
    with pytest.raises(ti.InputError, match="already held"):
        online.update(LOG.with_tests(LOG.tests.assign(right=0)))


def test_a_forecast_follows_the_system_equation(replay):
    draws, forecast = replay.latest.stack(sample=("chain", "draw")), replay.forecast(100, difficulty=0.5)
    centre = (draws["latest"] + 14 * draws["growth"]).to_numpy()
    spread = np.sqrt(100 * 0.05**2 + draws["daily_sd"].to_numpy() ** 2)
    chance = special.expit(centre - 0.5 + spread * np.random.default_rng(0).standard_normal((50, *centre.shape)))
    expected = [centre.mean(1), np.sqrt(centre.var(1) + 100 * 0.05**2), chance.mean((0, 2))]
    np.testing.assert_allclose(forecast[["mean", "sd", "chance"]].T, expected, atol=LARGEST_Z * 0.5 / 2000**0.5)


def test_the_drift_must_be_fixed():
    with pytest.raises(ti.InputError, match="drift_sd fixed"):
        ti.Online(ti.Dynamic(), LOG)
