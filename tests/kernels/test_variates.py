import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support import as_compiled, assert_follows, stream
from torchirt_kernels import variates
from torchirt_kernels.random import Stream

DRAWS = 100_000
MEANS = [-1000.0, -30.0, -9.01, -8.99, -5.0, -1.0, 0.0, 2.0, 9.0, 30.0]
INTERVALS = [(-np.inf, np.inf), (-1, 2), (0, np.inf), (-np.inf, -30), (8.5, 9.5), (30, 30.05), (-12, -9.5)]
INTERVALS += [(1e-4, 3e-4), (-1e-3, 1e-3), (3, 3.002), (3, 3.01), (-0.5, 40)]
SHAPES = [0.2, 0.999, 1.0, 2.5, 30.0, 1e5]


def draw_all(inputs):
    key, sweep, means, lower, upper, shapes, like = inputs
    source = Stream(key, sweep)
    uniform = source.uniform(1, like.shape[1])
    zero = torch.zeros_like(lower[..., None])
    return [
        variates.positive_normal(means[..., None], uniform),
        variates.interval_normal(zero, zero + 1, lower[..., None], upper[..., None], uniform),
        variates.gamma(shapes[..., None] + like[:, None], source),
    ]


@pytest.fixture(params=["eager", "compiled"])
def drawn(request, device):
    source = stream(device=device)
    rows = [MEANS, *zip(*INTERVALS, strict=True), SHAPES, [0.0] * DRAWS]
    inputs = [source.key, source.sweep, *(torch.tensor([row], dtype=torch.float32, device=device) for row in rows)]
    return [each[0] for each in (draw_all(inputs) if request.param == "eager" else as_compiled(draw_all, inputs))]


def test_truncated_normals_and_gammas_follow_their_laws(drawn):
    positive, interval, gamma = drawn
    for mean, sample in zip(MEANS, positive, strict=True):
        assert (sample >= 0).all()
        assert_follows(sample, stats.truncnorm(-mean, np.inf, loc=mean).cdf)
    for bounds, sample in zip(INTERVALS, interval, strict=True):
        assert_follows(sample, stats.truncnorm(*np.float32(bounds).astype(float)).cdf)
    for shape, sample in zip(SHAPES, gamma, strict=True):
        assert_follows(sample, stats.gamma(shape).cdf)


@pytest.mark.parametrize("mean", MEANS[1:])
def test_positive_normal_inverts_its_law_to_the_last_uniform(mean):
    uniform = torch.tensor([2.0**-24, 1e-5, 0.01, 0.5, 0.99, 1 - 2.0**-24])
    expected = stats.truncnorm(-mean, np.inf, loc=mean).isf(uniform.double().numpy())
    np.testing.assert_allclose(variates.positive_normal(torch.tensor(mean), uniform), expected, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize(("mean", "shape"), [(1.0, 1.0), (1e-3, 5.0), (1e6, 0.01), (50.0, 1e4)])
def test_inverse_gaussian(mean, shape, device):
    parameters = torch.tensor([1 / mean, shape], device=device)
    sample = variates.reciprocal_inverse_gaussian(*parameters, *stream(device=device).normal_and_uniform(DRAWS))
    assert_follows(1 / sample, stats.invgauss(mean / shape, scale=shape).cdf)


def test_inverse_gaussian_with_an_infinite_mean_is_levy():
    sample = variates.reciprocal_inverse_gaussian(*torch.tensor([0.0, 2.0]), *stream().normal_and_uniform(DRAWS))
    assert_follows(1 / sample, stats.levy(scale=2).cdf)


finite = st.floats(-1e4, 1e4, width=32)


@given(finite, st.floats(2.0**-10, 2.0**10, width=32), finite, st.floats(0, 1e4, width=32))
def test_interval_normal_is_finite_inside_and_monotone(mean, sd, lower, width):
    mean, sd, lower, upper = torch.tensor([mean, sd, lower, lower + width])
    sample = variates.interval_normal(mean, sd, lower, upper, torch.tensor([2.0**-24, 0.3, 0.7, 1 - 2.0**-24]))
    assert ((sample >= lower) & (sample <= upper)).all()
    assert (sample.diff() >= 0).all() or (sample.diff() <= 0).all()


def test_kolmogorov_inverts_its_law():
    uniform = torch.cat([torch.tensor([2.0**-24, 1 - 2.0**-24]), torch.linspace(1e-4, 1 - 1e-4, 2001)])
    np.testing.assert_allclose(variates.kolmogorov(uniform), stats.kstwobign.ppf(uniform.double()), rtol=1e-5)
