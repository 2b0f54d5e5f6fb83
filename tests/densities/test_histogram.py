import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj


@pytest.mark.quick
def test_regions_are_the_highest_bins():
    random = np.random.default_rng(0)
    widths, masses = random.uniform(0.1, 3, (2, 5, 30))
    masses[:, 7] = 0
    p = qj.Histogram(1.7e9 + np.cumsum(np.pad(widths, [(0, 0), (1, 0)]), 1), masses)
    order = np.argsort(-masses / widths)
    held, spans = (np.take_along_axis(a, order, 1).cumsum(1) for a in (masses, widths))
    exact = [np.interp(0.8 * mass[-1], mass, span) for mass, span in zip(held, spans, strict=True)]
    assert_allclose(qj.alpha_volume(p, 0.2), exact, rtol=1e-5)


def test_bins_of_one_height_are_one_piece():
    region = qj.hdr(qj.Histogram(np.linspace(0.1, 0.8, 51), np.ones(50)), 0.5)
    assert_allclose(region.intervals[0], [0.1, 0.8], rtol=1e-5)


def test_members():
    masses = np.random.default_rng(0).dirichlet(np.ones(6), 4)
    members = qj.Histogram([0, 1, 3, 4, 8, 9, 20], masses)
    found = qj.uncertainty(members, measures=["entropy"]).entropy.epistemic
    information = stats.entropy(masses.mean(0)) - stats.entropy(masses, axis=1).mean()
    assert_allclose(found, information, atol=1e-4)


def test_gradients_and_bad_rows_under_jit():
    def volume(edges, masses):
        return qj.alpha_volume(qj.Histogram(edges, masses), 0.1)

    edges = np.array([[0.0, 1, 3], [0, 1, 3], [0, 3, 1], [0, 1, 3]])
    masses = np.array([[3.0, 1], [3, -1], [3, 1], [0, 0]])
    volumes, slopes = jax.jit(jax.vmap(jax.value_and_grad(volume, (0, 1))))(edges, masses)
    # The volume is e₂ − e₀ − 0.1 (e₂ − e₁) (m₀ + m₁) / m₁.
    assert_allclose(volumes, [2.2, np.nan, np.nan, np.nan], rtol=1e-5)
    assert_allclose(np.r_[slopes[0][0], slopes[1][0]], [-1, 0.4, 0.6, -0.2, 0.6], rtol=1e-3)


@pytest.mark.parametrize(
    "edges, masses, name",
    [
        ([0, 1], [1, 1], "edges"),
        ([0, 2, 1], [1, 1], "edges"),
        ([0, 1, np.inf], [1, 1], "edges"),
        ([0, 1, 2], [1, -1], "masses"),
        ([0, 1, 2], [0, 0], "masses"),
        ([0, 1, 2], np.ma.masked_equal([1, 9], 9), "masses"),
    ],
)
def test_bad_arguments(edges, masses, name):
    with pytest.raises(ValueError, match=f"^{name}"):
        qj.Histogram(edges, masses)
