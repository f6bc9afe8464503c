"""Tiny problems with proper priors, and those priors written out in NumPy, apart from the samplers' own code."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import torchirt as ti
from torchirt.models.dynamic import simulator as dynamic
from torchirt.models.generative import respond
from torchirt.models.multilevel.structure import dimensions, structure

# No prior is centred on zero or has a unit scale, so that a dropped mean or a variance taken for an sd shows.
SLOPE, LOCATION, VARIANCE = ti.Normal(0.9, 0.6), ti.Normal(0.3, 0.8), ti.InverseGamma(4, 2.5)
COVARIANCE = ti.InverseWishart(4, 2.0)
ITEMS = {"slope_prior": SLOPE, "intercept_prior": LOCATION}
REGRESSION = {"slope_prior": SLOPE, "difficulty_prior": LOCATION, "coefficient_prior": ti.Normal(0.2, 0.6)}
LEVELS = {"group": "g", "coefficient_prior": ti.Normal(0.2, 0.5), "within_prior": COVARIANCE} | ITEMS
LEVELS["between_prior"] = ti.InverseWishart(4, 0.8)
GROUPS = {"dimension": "scale", "mean_prior": LOCATION, "covariance_prior": COVARIANCE} | ITEMS
MAP = {"easiness_prior": LOCATION, "variance_prior": VARIANCE, "weight_prior": ti.Normal(0.1, 0.4)}
DAYS = {"growth_prior": ti.Normal(0.02, 0.04), "daily_prior": ti.InverseGamma(4, 1.5), "max_gap": 8}
DAYS |= {"test_prior": ti.InverseGamma(4, 1), "drift_prior": ti.InverseGamma(4, 0.1), "initial_prior": LOCATION}
SMALL = {"persons": 11, "items": 6, "answered": 5}
SPARSE = {"persons": 11, "items": 9, "answered": 3}
LOG = {"persons": 2, "days": 6, "tests": 2, "items": 3, "ragged": True}

MAIN = {
    "rasch": (ti.Rasch(intercept_prior=LOCATION, variance_prior=VARIANCE), SMALL),
    "2pl": (ti.TwoPL(**ITEMS), SMALL),
    "2pno": (ti.TwoPNO(**ITEMS), SMALL),
    "regression": (ti.Regression("~ x", variance_prior=VARIANCE, **REGRESSION), SMALL),
    "quantile": (ti.Quantile("~ x", tau=0.3, scale_prior=ti.InverseGamma(5, 1.2), **REGRESSION), SMALL),
    "multilevel": (ti.Multilevel("~ x", group_formula="~ w", dimension="scale", **LEVELS), SMALL | {"groups": 5}),
    "multigroup": (ti.MultiGroup("g", **GROUPS), SMALL | {"groups": 2, "dimensions": 3}),
    "latent-space": (ti.LatentSpace(**MAP), SMALL),
    "dynamic": (ti.Dynamic(rho=0.3, item_sd=0.7, **DAYS), LOG),
}


def _varied(name, design=None, **changes):
    model, own = MAIN[name]
    return dataclasses.replace(model, **changes), own | (design or {})


VARIANTS = {
    "sparse-2pno": _varied("2pno", SPARSE),
    "either-sign": _varied("2pl", positive_item="item2"),
    "held-items": _varied("quantile", formula="~ 0 + x", held={"item2": (1.3, 0.4), "item5": (0.7, -0.5)}),
    "free-loadings": _varied("multilevel", formula="~ 1", dimension=None, dimensions=2),
    "sparse-multilevel": _varied("multilevel", SPARSE, formula="~ 1", group_formula="~ 1", dimension=None),
    "higher-order": _varied("multigroup", higher_order=True),
    "two-traits-unseen": _varied("multigroup", {"dimensions": 4, "items": 8, "answered": 8}, trait="trait"),
    "unseen-dimension": _varied("multigroup", {"dimensions": 2, "answered": 6}),
    "spike-inner-product": _varied(
        "latent-space", spike_and_slab=True, spike_prior=ti.Normal(-1, 0.5), interaction="inner-product"
    ),
    "fixed-weight": _varied("latent-space", distance_weight=1.0, dimensions=3),
    "fixed-drift": _varied("dynamic", rho=0.0, item_sd=0.0, drift_sd=0.15),
}
CASES = MAIN | VARIANTS


def samplers(names, *marks):
    """Parameters (case, sampler). A sampler's tests share a worker, and so its compilation."""
    return [
        pytest.param(name, sampler, marks=[pytest.mark.xdist_group(f"{name}-{sampler}"), *marks])
        for name in names
        for sampler in ("fast", "published")
    ]


@cache
def design(name):
    """Who answers what, with every covariate."""
    model, sizes = CASES[name]
    data = ti.simulate(model, seed=1, **sizes).data
    if "unseen" not in name:
        return data
    kept = (data.person_table["g"].to_numpy()[data.person_index] == "g1") | (data.item_index % 2 == 0)
    cells = (each[kept] for each in (data.person_index, data.item_index, data.correct))
    described = {part: getattr(data, part) for part in ("persons", "items", "person_table", "item_table")}
    return ti.Responses.from_indices(*cells, **described)


class _Priors:
    """`count` draws from each prior of a model."""

    def __init__(self, model, rng, count):
        self.model, self.rng, self.count = model, rng, count

    def normal(self, name, *shape, positive=False):
        law = self.model.prior(name)
        cut = np.where(positive, special.ndtr(-law.mean / law.sd), 0)
        return law.mean + law.sd * special.ndtri(self.rng.uniform(cut, 1, (self.count, *shape)))

    def inverse_gamma(self, name, *shape):
        law = self.model.prior(name)
        return law.scale / self.rng.gamma(law.shape, size=(self.count, *shape))

    def inverse_wishart(self, degrees, scale, size, copies):
        draws = stats.invwishart(degrees, scale * np.eye(size)).rvs(self.count * copies, self.rng)
        return draws.reshape(self.count, copies, size, size)

    def covariance(self, name, size, copies):
        return self.inverse_wishart(size + self.model.prior(name).extra_df, self.model.prior(name).scale, size, copies)

    def correlation(self, size):
        """Uniform, by rejection."""
        lower = np.tril(self.rng.uniform(-1, 1, (3 * self.count, size, size)), -1)
        matrices = lower + lower.mT + np.eye(size)
        return matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0][: self.count]


def _unidimensional(model, data, draw):
    drawn = {"d": draw.normal("intercept", len(data.items))}
    if model.name == "rasch":
        return drawn | {"sigma": draw.inverse_gamma("variance") ** 0.5}
    positive = model.positive_item is None or data.items == model.positive_item
    return drawn | {"a": draw.normal("slope", len(data.items), positive=positive)}


def _regression(model, data, draw):
    a, b = draw.normal("slope", len(data.items), positive=True), draw.normal("difficulty", len(data.items))
    for item, (slope, difficulty) in model.held_items(data).items():
        a[:, item], b[:, item] = slope, difficulty
    drawn = {"a": a, "b": b, "beta": draw.normal("coefficient", 1 if "0" in model.formula else 2)}
    if model.name == "quantile":
        return drawn | {"omega": draw.inverse_gamma("scale")}
    return drawn | {"sigma": draw.inverse_gamma("variance") ** 0.5}


def _multilevel(model, data, draw):
    own, (codes, names, anchors) = structure(model, data), dimensions(model, data)
    size, terms, w, free = len(names), len(own.covariates.terms), own.group_covariates.matrix, bool(model.dimensions)
    a = draw.normal("slope", len(codes), size, positive=not free) * (1 if free else np.eye(size)[codes])
    b = draw.normal("intercept", len(codes))
    a[:, list(anchors)], b[:, list(anchors)] = np.eye(size), 0
    gamma, between = draw.normal("coefficient", size, terms, w.shape[1]), draw.covariance("between", terms, size)
    noise = draw.rng.standard_normal((draw.count, len(w), size, terms))
    beta = np.einsum("nqhs,js->njqh", gamma, w) + np.einsum("nqhg,njqg->njqh", np.linalg.cholesky(between), noise)
    within = draw.covariance("within", size, 1)[:, 0]
    return {"a": a, "b": b, "gamma": gamma, "T": between, "Sigma": within, "beta": beta}


def _multigroup(model, data, draw):
    scales = data.item_table["scale"].nunique()
    size = 2 if model.trait else 1 if model.higher_order else scales
    mu, sigma = draw.normal("mean", 2, size), draw.covariance("covariance", size, 2)
    mu[:, 0], sigma[:, 0] = 0, draw.correlation(size)
    drawn = {"a": draw.normal("slope", len(data.items), positive=True), "d": draw.normal("intercept", len(data.items))}
    loading = {"loading": draw.rng.random((draw.count, scales))} if model.higher_order else {}
    return drawn | {"mu": mu, "Sigma": sigma} | loading


def _latent_space(model, data, draw):
    spiked = model.spike_and_slab & (draw.rng.random(draw.count) > model.slab_chance)
    weight = np.exp(np.where(spiked, draw.normal("spike"), draw.normal("weight")))
    return {
        "beta": draw.normal("easiness", len(data.items)),
        "sigma": draw.inverse_gamma("variance") ** 0.5,
        "gamma": np.full(draw.count, model.distance_weight) if model.distance_weight else weight,
        "w": draw.rng.standard_normal((draw.count, len(data.items), model.dimensions)),
    }


def _dynamic(model, log, draw):
    drawn = {f"{name}_sd": draw.inverse_gamma(name, len(log.persons)) ** 0.5 for name in ("daily", "test")}
    drift = np.full(draw.count, model.drift_sd) if model.drift_sd else draw.inverse_gamma("drift") ** 0.5
    return drawn | {"growth": draw.normal("growth", len(log.persons), positive=True), "drift_sd": drift}


_PRIORS = dict.fromkeys(("rasch", "2pl", "2pno"), _unidimensional) | dict.fromkeys(
    ("regression", "quantile"), _regression
)
_PRIORS |= {"multilevel": _multilevel, "multigroup": _multigroup, "latent-space": _latent_space, "dynamic": _dynamic}


def prior_draws(name, rng, count):
    """Each parameter as [count, ...]."""
    model = CASES[name][0]
    return _PRIORS[model.name](model, design(name), _Priors(model, rng, count))


def simulate(name, rng, count):
    """`count` pairs (data, truth) from the joint distribution, all on one design."""
    model, blank, drawn = CASES[name][0], design(name), prior_draws(name, rng, count)
    draws = [{variable: values[index] for variable, values in drawn.items()} for index in range(count)]
    if model.name != "dynamic":
        generative = model.generative(blank)
        return [respond(rng, blank, generative, draw, None) for draw in draws]
    draws = [draw | {"theta": dynamic.paths(model, blank, draw, rng)} for draw in draws]
    return [(blank.with_tests(blank.tests.assign(right=dynamic.scores(model, blank, d, rng))), d) for d in draws]
