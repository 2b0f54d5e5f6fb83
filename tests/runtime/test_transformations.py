"""The same numbers under jit, vmap, chunks, float64 and either compiler; bad input and bad rows."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import Reference
from scipy import stats

import questjax as qj

ALPHAS = np.array([0.02, 0.3, 0.8])


def three(strategy):
    return st.tuples(strategy, strategy, strategy).map(lambda values: np.array(values, "float32"))


mixtures = st.tuples(
    three(st.floats(0.01, 1)),
    three(st.floats(-30, 30)),
    three(st.floats(-2, 1).map(lambda e: 10**e)),
)
built_volume = jax.jit(jax.vmap(lambda *parts: qj.alpha_volume(qj.GaussianMixture(*parts), ALPHAS)))


@pytest.mark.quick
@given(mixtures)
def test_regions_hold_their_mass_and_nest(parts):
    ends = np.asarray(qj.hdr(qj.GaussianMixture(*parts), ALPHAS).intervals, float)
    cdf = Reference.of_normals(*parts).cdf(ends)
    assert_allclose(np.nansum(cdf[..., 1] - cdf[..., 0], 1), 1 - ALPHAS, atol=5e-4)
    for outer, inner in itertools.pairwise(ends):
        for left, right in inner[~np.isnan(inner[:, 0])]:
            assert ((outer[:, 0] <= left) & (right <= outer[:, 1])).any()


@given(st.floats(-1, 3), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_shifts_and_scales_move_the_region_along(log_df, log_scale, shift):
    df, scale = 10**log_df + 0.5, 10**log_scale
    plain, moved = (
        qj.hdr(dist.StudentT(df, *move), ALPHAS) for move in [(0.0, 1.0), (shift * scale, scale)]
    )
    assert_allclose(plain.volume, 2 * stats.t.isf(ALPHAS / 2, df), rtol=2e-4)
    assert_allclose(moved.volume, plain.volume * scale, rtol=2e-4)
    assert_allclose(moved.intervals / scale, plain.intervals + shift, rtol=2e-4, atol=2e-4)


@given(mixtures, mixtures)
def test_eager_jit_and_vmap_agree(first, second):
    eager = [qj.hdr(qj.GaussianMixture(*parts), ALPHAS).volume for parts in (first, second)]
    assert_allclose(built_volume(*np.stack([first, second], 1)), eager, rtol=1e-4)


@given(mixtures)
def test_one_alpha_does_not_depend_on_the_others(parts):
    alone, among = (
        qj.hdr(qj.GaussianMixture(*parts), a) for a in (ALPHAS, np.array([1e-6, 0.3, 0.999]))
    )
    for a, b in zip(alone, among, strict=True):
        assert_allclose(a[1], b[1], rtol=1e-6)


def test_chunks_many_alphas_and_a_mapped_distribution():
    scale, alphas = np.linspace(0.1, 5, 3 * 67).reshape(3, 67), np.linspace(0.01, 0.99, 150)
    wanted = 2 * scale[..., None] * stats.norm.isf(alphas / 2)
    got = jax.vmap(qj.coverage_curve, (0, None))(dist.Normal(np.zeros((3, 1)), scale), alphas)
    assert_allclose(got.volume, wanted, rtol=1e-4)
    assert qj.alpha_volume(dist.Normal(np.zeros((0, 2))), alphas).shape == (0, 2, 150)


def test_a_bad_row_spoils_only_itself():
    weights = np.array([[1, 1, 1], [1, -1, 1], [-1, -1, -1], [0, 0, 0], [1, 1, 1], [0, 0, 2]], "f")
    scale = np.array([[1, 1, 1]] * 4 + [[1, -1, 1], [1, 1, 1]], "f")
    got = built_volume(weights, np.zeros((6, 3), "f"), scale)
    assert np.isnan(got[1:5]).all()
    assert_allclose(got[np.array([0, 5])], [2 * stats.norm.isf(ALPHAS / 2)] * 2, rtol=1e-4)
    got = jax.vmap(qj.alpha_volume, (None, 0))(
        dist.Normal(), jnp.array([0.05, 0.0, 1.0, np.nan, 1e-12])
    )
    assert_allclose(got, [3.919928, np.nan, np.nan, np.nan, np.nan], rtol=1e-4)


def test_precision_follows_the_inputs_and_resolution_buys_digits():
    wanted = stats.expon.isf(ALPHAS)
    with jax.enable_x64(True):
        fine = qj.alpha_volume(dist.Exponential(np.float64(1)), ALPHAS, resolution=8)
        single = qj.alpha_volume(dist.Normal(np.float32(0), 1.0), ALPHAS)
    assert (fine.dtype, single.dtype) == (np.float64, np.float32)
    assert_allclose(np.asarray(fine), wanted, rtol=1e-7)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_measures_lower_for_accelerators(platform):
    members = qj.GaussianMixture(1, np.arange(24.0).reshape(2, 4, 3), 1)

    def measures(members):
        return qj.uncertainty(members), qj.hdr(members, 0.1), qj.mode(members)

    run = jax.jit(
        lambda *leaves: jax.tree.leaves(measures(jax.tree.structure(members).unflatten(leaves)))
    )
    exported = jax.export.export(run, platforms=[platform])(*jax.tree.leaves(members))
    assert exported.platforms == (platform,)
    assert "xla_cpu_small_call" not in exported.mlir_module()


class Undeclared(dist.Distribution):
    support = dist.constraints.real

    def __init__(self):
        self.scale = jnp.ones(())
        super().__init__()

    def log_prob(self, y):
        return stats.norm.logpdf(0) - (y / self.scale) ** 2 / 2


NORMAL, ROWS = dist.Normal(), dist.Normal(np.zeros(3))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.alpha_volume(NORMAL, 95), "alpha"),
        (lambda: qj.hdr(NORMAL, [0.5, 0.0]), "alpha"),
        (lambda: qj.hdr(NORMAL, 0.1, max_intervals=0), "max_intervals"),
        (lambda: qj.alpha_volume(np.zeros(5), 0.1), "p must be a NumPyro"),
        (lambda: qj.alpha_volume(NORMAL, 0.1, resolution=0), "resolution"),
        (lambda: qj.alpha_volume(Undeclared(), 0.1), "no `sample`"),
        (lambda: jax.jit(qj.alpha_volume)(Undeclared(), 0.1), "pytree_data_fields"),
        (lambda: qj.alpha_volume(dist.Multinomial(3, np.ones(2) / 2), 0.1), "continuous"),
        (lambda: qj.integrated_volume(NORMAL, trim=1), "trim"),
        (lambda: qj.hdr_level(ROWS, np.zeros(2)), r"p \(3,\), y \(2,\)"),
        (lambda: qj.GaussianMixture([1, -1], [0, 0], 1), "weights"),
        (lambda: qj.GaussianMixture(1, [0, 0], [1, 0]), "scale"),
        (lambda: qj.GaussianMixture([1, 1], [0, 0, 0], 1), r"weights \(2,\), loc \(3,\)"),
        (lambda: qj.SkewNormal(0, -1, 0), "scale"),
        (lambda: qj.GridDensity([0, 2, 1], [1, 1, 1]), "grid"),
        (lambda: qj.GridDensity([0, 1], [1, -1]), "density"),
        (lambda: qj.total_uncertainty(NORMAL, dist.Poisson(1.0), 0.1), "discrete"),
        (lambda: qj.total_uncertainty(NORMAL, NORMAL, 0.1, divergence="kl"), "divergence"),
        (lambda: qj.total_uncertainty(NORMAL, NORMAL, 0.1, max_penalty=0.5), "max_penalty"),
        (lambda: qj.uncertainty(NORMAL), "members"),
        (lambda: qj.uncertainty(dist.Normal(np.zeros((2, 5))), ROWS), "truth"),
        (lambda: qj.uncertainty(ROWS, theta=np.zeros((2, 2))), "theta"),
        (lambda: qj.uncertainty(ROWS, measures=["locale"]), "measures"),
        (lambda: qj.uncertainty(ROWS, measures=[]), "measures"),
        (lambda: qj.score_uncertainty(ROWS, "log"), "rule"),
        (lambda: qj.score_uncertainty(dist.Dirichlet(np.ones((2, 3))), "crps"), "on the line"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
