import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support import SMALLEST_P, assert_follows, stream
from torchirt_kernels import linalg
from torchirt_kernels.segments import segments, take


@given(st.integers(1, 7), st.integers(0, 1000))
def test_algebra_matches_numpy(size, seed):
    square = np.random.default_rng(seed).standard_normal((3, size, size))
    matrix = square @ square.mT + np.eye(size)
    tensor = torch.tensor(matrix)
    np.testing.assert_allclose(linalg.cholesky(tensor), np.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(linalg.inverse(tensor), np.linalg.inv(matrix), atol=1e-10)
    np.testing.assert_allclose(linalg.kronecker(tensor[0], torch.tensor(square[1])), np.kron(matrix[0], square[1]))


def test_a_matrix_that_is_not_positive_definite_spoils_only_its_own_lane():
    root = linalg.cholesky(torch.tensor([[[1.0, 2.0], [2.0, 1.0]], [[4.0, 0.0], [0.0, 9.0]]]))
    assert root[0].isnan().all()
    assert root[1].tolist() == [[2, 0], [0, 3]]


@pytest.mark.parametrize("size", [1, 2, 4])
def test_inverse_wishart_matches_scipy(size, device):
    scale, degrees, count = 0.6 + np.diag(np.arange(1.0, size + 1)), size + 2.5, 40_000
    arguments = torch.tensor([[degrees]], device=device), torch.tensor(scale, device=device).expand(1, count, -1, -1)
    root = linalg.inverse_wishart_root(*arguments, stream(device=device))[0].cpu().numpy()
    theirs = stats.invwishart(degrees, scale).rvs(count, random_state=0).reshape(count, size, size)
    for row, column in zip(*np.tril_indices(size), strict=True):
        assert stats.ks_2samp((root @ root.mT)[:, row, column], theirs[:, row, column]).pvalue > SMALLEST_P


def test_float32_correlations_near_one_stay_positive_definite(device):
    scale = torch.full((1, 5000, 4, 4), 0.999999, device=device) + 1e-6 * torch.eye(4, device=device)
    root = linalg.inverse_wishart_root(torch.tensor([[6.0]], device=device), scale, stream(device=device))
    assert (linalg.diagonal(root) > 0).all()
    assert linalg.cholesky(linalg.product(root, root.mT)).isfinite().all()


def test_gaussian_has_the_stated_mean_and_precision():
    precision, shift = torch.tensor([[2.0, -1.2], [-1.2, 1.0]]), torch.tensor([1.0, -3.0])
    sample = linalg.gaussian(precision, shift, stream().normal(50_000, 2))[0].numpy()
    gaps = sample - np.linalg.solve(precision.numpy(), shift.numpy())
    assert_follows((gaps @ precision.numpy() * gaps).sum(1), stats.chi2(2).cdf)


@given(st.lists(st.integers(0, 300), min_size=1, max_size=12).filter(any), st.integers(0, 1000))
def test_segment_sums_match_bincount(counts, seed):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    values = rng.standard_normal((1, 2, len(group)))
    expected = [np.bincount(group, row, len(counts)) for row in values[0]]
    np.testing.assert_allclose(segments(group, len(counts)).sum(torch.tensor(values))[0], expected, atol=1e-10)


def test_one_long_group_does_not_widen_the_rest():
    group = np.r_[np.zeros(100_000, int), np.repeat(np.arange(1, 5000), 20)]
    laid = segments(group, 5000)
    assert sum(table.slots.numel() for table in (laid.pieces, *laid.levels)) < 2 * len(group)
    assert laid.sum(torch.ones(1, len(group)))[0].tolist() == [100_000] + [20] * 4999


def test_take_reads_each_lane_from_its_own_row():
    assert take(torch.tensor([[1.0, 2.0], [3.0, 4.0]]), torch.tensor([[1, 1, 0], [0, 1, 0]])).tolist() == [
        [2, 2, 1],
        [3, 4, 3],
    ]
