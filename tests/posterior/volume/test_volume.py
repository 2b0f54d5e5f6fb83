import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam, LocScaleReparam
from scipy import signal, special, stats

import questjax as qj

KEY = jax.random.key(0)
DRAWS = 4000


def normal(*shape):
    return np.random.default_rng(0).normal(size=(DRAWS, *shape))


def log_ball(d):
    return d / 2 * np.log(np.pi) - special.gammaln(d / 2 + 1)


def standard_normal_log_volume(d, alpha=0.1):
    return log_ball(d) + d / 2 * np.log(stats.chi2.isf(alpha, d))


def one_site(p):
    return lambda: numpyro.sample("a", p)


def assert_right(got, want, largest_error=0.07):
    assert np.all(got.reliable)
    assert np.all(np.abs(got.log_volume - want) < 4 * got.standard_error)
    assert np.all(got.standard_error < largest_error)


def assert_nan(got):
    assert not got.reliable
    assert np.isnan([got.log_volume, got.standard_error]).all()


def test_tilted_normal_at_several_alphas():
    tril, alpha = np.linalg.cholesky(np.eye(10) * 1e-3 + 1), np.array([[0.02, 0.1], [0.5, 0.9]])
    model = one_site(dist.MultivariateNormal(np.full(10, 100.0), scale_tril=tril))
    draws = {"a": 100 + normal(10) @ tril.T}
    got = qj.posterior_volume(KEY, model, draws, alpha)
    assert got.log_volume.shape == got.reliable.shape == (2, 2)
    assert_right(got, standard_normal_log_volume(10, alpha) + np.log(np.diag(tril)).sum(), 0.12)
    assert qj.posterior_volume(KEY, model, draws, 0.5).log_volume == got.log_volume[1, 0]


def test_integrated_volume_where_no_draw_reaches():
    # Half of this integral is at alpha below 1e-4.
    d = 40
    model = one_site(dist.Normal(np.zeros(d)))
    want = log_ball(d) + d / 2 * np.log(2) + special.gammaln(d) - special.gammaln(d / 2)
    assert_right(qj.integrated_posterior_volume(KEY, model, {"a": normal(d)}), want)


def test_an_infinite_integrated_volume_is_nan_until_trimmed():
    model, draws = one_site(dist.Cauchy()), {"a": stats.cauchy.rvs(size=DRAWS, random_state=0)}
    with pytest.warns(RuntimeWarning, match="may be infinite"):
        assert_nan(qj.integrated_posterior_volume(KEY, model, draws))
    want = np.log(-4 / np.pi * np.log(np.sin(0.05 * np.pi)))
    assert_right(qj.integrated_posterior_volume(KEY, model, draws, trim=0.1), want)


def test_curved_posterior_with_plates_and_a_deterministic_site():
    def model(*, bend):
        with numpyro.plate("pairs", 3):
            a = numpyro.sample("a", dist.Normal())
            numpyro.sample("b", dist.Normal(numpyro.deterministic("square", bend * a**2), 0.5))

    a, noise = np.moveaxis(normal(2, 3).reshape(4, -1, 2, 3), 2, 0)
    draws = {"a": a, "b": a**2 + 0.5 * noise, "square": a**2}
    got = qj.posterior_volume(KEY, model, draws, 0.1, model_kwargs={"bend": 1.0})
    assert_right(got, standard_normal_log_volume(6) + 3 * np.log(0.5))


def test_far_peaks_in_the_order_of_chains_that_each_stayed_in_one():
    centres = np.array([[0.0, 0, 0], [300, 0, 0], [0, 0, -50]])
    peaks = dist.MixtureSameFamily(
        dist.Categorical(np.ones(3) / 3), dist.Normal(centres).to_event(1)
    )
    draws = {"a": centres[np.arange(DRAWS) * 3 // DRAWS] + normal(3)}
    got = qj.posterior_volume(KEY, one_site(peaks), draws, 0.1)
    assert_right(got, standard_normal_log_volume(3) + np.log(3))


def test_simplex_against_a_grid():
    concentration = np.array([1.5, 3.0, 6.0])
    a, b = np.meshgrid(*[(np.arange(600) + 0.5) / 600] * 2)
    cells = np.stack([a, b, 1 - a - b])[:, a + b < 1 - 1e-9]
    mass = np.sort(stats.dirichlet(concentration).pdf(cells))[::-1].cumsum() / 600**2
    draws = {"a": np.random.default_rng(0).dirichlet(concentration, DRAWS)}
    got = qj.posterior_volume(KEY, one_site(dist.Dirichlet(concentration)), draws, 0.1)
    assert_right(got, np.log(np.searchsorted(mass, 0.9) / 600**2))


def test_poles_with_draws_rounded_onto_the_bounds():
    draws = {"a": np.concatenate([[0, 1], np.random.default_rng(0).beta(0.5, 0.5, DRAWS)])}
    got = qj.posterior_volume(KEY, one_site(dist.Beta(0.5, 0.5)), draws, 0.1)
    assert_right(got, np.log(2 * stats.beta(0.5, 0.5).ppf(0.45)))


@pytest.mark.quick
def test_a_plateau_counts_only_as_far_as_needed():
    model = one_site(dist.Uniform(2.0, 7.0))
    draws = {"a": np.random.default_rng(0).uniform(2, 7, DRAWS)}
    assert_right(qj.posterior_volume(KEY, model, draws, 0.3), np.log(0.7 * 5))
    assert_right(qj.integrated_posterior_volume(KEY, model, draws), np.log(5 / 2))


def test_a_bound_that_is_itself_latent():
    # The density is exp(−top) on the wedge 0 < a < top.
    def model():
        numpyro.sample("a", dist.Uniform(0, numpyro.sample("top", dist.Gamma(2.0))))

    random = np.random.default_rng(0)
    top = random.gamma(2, size=DRAWS)
    got = qj.posterior_volume(KEY, model, {"top": top, "a": random.uniform(0, top)}, 0.1)
    assert_right(got, np.log(stats.gamma(2).ppf(0.9) ** 2 / 2))


def test_a_walk_written_with_scan():
    def model():
        scan(lambda at, _: (numpyro.sample("a", dist.Normal(at)), None), 0.0, None, length=4)

    got = qj.posterior_volume(KEY, model, {"a": normal(4).cumsum(1)}, 0.1)
    assert_right(got, standard_normal_log_volume(4))


def gamma_log_length(shape):
    starts = np.linspace(0, 0.1, 1001)
    return np.log(np.min(stats.gamma.ppf(starts + 0.9, shape) - stats.gamma.ppf(starts, shape)))


def test_under_scale_and_mask_the_density_is_the_one_that_the_sampler_draws_from():
    # In u = log a, the scaled density is (a⁸ exp(−2a) · a)^½: that of a gamma of shape 4.5.
    draws = {"a": np.random.default_rng(0).gamma(4.5, size=DRAWS)}
    scaled = handlers.scale(one_site(dist.Gamma(9.0, 2.0)), 0.5)
    assert_right(qj.posterior_volume(KEY, scaled, draws, 0.1), gamma_log_length(4.5))

    def masked():
        with handlers.mask(mask=False):
            a = numpyro.sample("a", dist.Exponential())
        numpyro.factor("data", 4.5 * jnp.log(a) - a)

    assert_right(qj.posterior_volume(KEY, masked, draws, 0.1), gamma_log_length(4.5))


def angles():
    random = np.random.default_rng(0)
    return random.vonmises(3.0, 2.0, DRAWS) + 2 * np.pi * random.integers(-40, 40, DRAWS)


def test_a_circular_reparam_counts_one_turn():
    model = handlers.reparam(one_site(dist.VonMises(3.0, 2.0)), {"a": CircularReparam()})
    got = qj.posterior_volume(KEY, model, {"a_unwrapped": angles()}, 0.1)
    assert_right(got, np.log(2 * stats.vonmises(2.0).ppf(0.95)))


def test_any_other_periodic_posterior_is_nan():
    def model():
        hour = numpyro.sample("hour", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("data", 2 * jnp.cos(hour * np.pi / 12 - 3))

    with pytest.warns(RuntimeWarning, match="the posterior is improper"):
        assert_nan(qj.posterior_volume(KEY, model, {"hour": angles() * 12 / np.pi}, 0.1))


def test_the_centring_is_the_one_that_the_draws_hold_or_confirm():
    model = handlers.reparam(one_site(dist.Normal(2.0, 9.0)), {"a": LocScaleReparam()})
    draws = {"a_decentered": 1 + 3 * normal(), "a": 2 + 9 * normal()}
    with pytest.warns(UserWarning, match="'a_centered' is taken as 0.5"):
        got = qj.posterior_volume(KEY, model, draws, 0.1)
    assert_right(got, standard_normal_log_volume(1) + np.log(3))
    draws["a_decentered"] = normal()
    with pytest.raises(ValueError, match="'a_centered', and draws don't confirm"):
        qj.posterior_volume(KEY, model, draws, 0.1)
    got = qj.posterior_volume(KEY, model, draws | {"a_centered": 0.0}, 0.1)
    assert_right(got, standard_normal_log_volume(1))


def test_a_labelled_posterior_is_read_and_its_weights_are_refused():
    model, chains = one_site(dist.Normal(np.zeros(2))), normal(2).reshape(4, -1, 2)
    posterior = xr.Dataset({"a": (("chain", "draw", "side"), chains)})
    got = qj.posterior_volume(KEY, model, posterior.stack(sample=("draw", "chain")), 0.1)
    assert got == qj.posterior_volume(KEY, model, {"a": chains}, 0.1)
    assert_right(got, standard_normal_log_volume(2))
    weighted = posterior.assign_coords(log_weight=(("chain", "draw"), chains[..., 0]))
    with pytest.raises(ValueError, match="carry weights"):
        qj.posterior_volume(KEY, model, weighted, 0.1)


def test_chains_that_disagree_count_as_few_draws():
    chains = np.sort(normal()).reshape(4, -1)[:, np.random.default_rng(1).permutation(DRAWS // 4)]
    with pytest.warns(RuntimeWarning, match="too few independent draws"):
        assert_nan(qj.posterior_volume(KEY, one_site(dist.Normal()), {"a": chains}, 0.2))


def test_standard_error_is_the_thresholds_and_grows_with_autocorrelation():
    model, z = one_site(dist.Normal()), stats.norm.isf(0.05)
    independent = qj.posterior_volume(KEY, model, {"a": normal()}, 0.1)
    of_a_quantile = np.sqrt(0.1 * 0.9 / DRAWS) / (2 * stats.norm.pdf(z)) / z
    assert_allclose(independent.standard_error, of_a_quantile, rtol=0.15)
    sticky = qj.posterior_volume(KEY, model, {"a": np.repeat(normal()[: DRAWS // 8], 8)}, 0.1)
    assert_allclose(sticky.standard_error, np.sqrt(8) * of_a_quantile, rtol=0.25)


def test_a_mean_field_guide_on_a_correlated_posterior_is_nan():
    model = one_site(dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.6], [0.6, 1]])))
    with pytest.warns(RuntimeWarning, match="do not follow the model's posterior"):
        assert_nan(qj.posterior_volume(KEY, model, {"a": 0.8 * normal(2)}, 0.1))


def test_a_shape_that_the_proposal_cannot_follow_is_nan():
    def model():
        a = numpyro.sample("a", dist.Normal(np.zeros(8)))
        numpyro.sample("b", dist.Normal(jnp.sin(9 * a), 0.01))

    a, noise = np.moveaxis(normal(2, 8)[:1000], 1, 0)
    with pytest.warns(RuntimeWarning, match="hardly overlaps"):
        got = qj.posterior_volume(KEY, model, {"a": a, "b": np.sin(9 * a) + 0.01 * noise}, 0.1)
    assert_nan(got)


def test_only_the_alpha_beyond_the_draws_is_nan():
    chain = signal.lfilter([0.6], [1, -0.8], normal())
    with pytest.warns(RuntimeWarning, match="alpha = 0.0001"):
        got = qj.posterior_volume(KEY, one_site(dist.Normal()), {"a": chain}, [1e-4, 0.1])
    assert got.reliable.tolist() == np.isfinite(got.log_volume).tolist() == [False, True]


def test_a_log_density_that_float32_cannot_hold_needs_x64():
    def model():
        numpyro.sample("a", dist.Normal())
        numpyro.factor("many_rows", -1e7)

    with pytest.warns(RuntimeWarning, match="too large for float32"):
        assert_nan(qj.posterior_volume(KEY, model, {"a": normal()}, 0.1))
    with jax.enable_x64(True):
        got = qj.posterior_volume(KEY, model, {"a": normal()}, 0.1)
        assert_right(got, standard_normal_log_volume(1))


def noise_model(y=None, subsample=None):
    scale = numpyro.sample("scale", dist.HalfNormal(np.ones(20)))
    with numpyro.plate("rows", 5, subsample):
        numpyro.sample("y", dist.Normal(0, scale.sum()), obs=y)


SCALES = np.abs(normal(20)[:200])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 1.0}, "alpha must"),
        ({"alpha": [0.1, np.nan]}, "alpha must"),
        ({"key": 0}, "key must"),
        ({"samples": 3}, "samples must"),
        ({"model_args": ()}, "lack the latent sites 'y'"),
        ({"model_args": (jnp.zeros(5), 2)}, "subsamples plate 'rows'"),
        ({"model_args": (jnp.full(5, 1e30),)}, "log density is not finite at 200"),
        ({"model": one_site(dist.Poisson(1.0)), "model_args": ()}, "discrete latent sites, 'a'"),
        ({"model": lambda y: None}, "no latent sites"),
        ({"draws": {"scale": SCALES[:60]}}, "dimension 20 needs at least 84 .* holds 60"),
        ({"draws": {"scale": SCALES[:1].repeat(200, 0)}}, "distinct draws, and draws holds 1"),
        ({"draws": {"scale": SCALES ** np.arange(20).clip(0, 1)}}, "'scale' never vary"),
        ({"draws": {"scale": SCALES - 0.1}}, "'scale' lie outside"),
        ({"draws": {"scale": SCALES[0]}}, "One point, such as AutoDelta gives, has no volume"),
        ({"draws": {"scale_auto_loc": SCALES[0]}}, "a guide's parameters"),
        ({"draws": {"scale": SCALES * np.nan}}, "'scale' hold NaN"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"key": KEY, "model": noise_model, "draws": {"scale": SCALES}, "alpha": 0.1}
    with pytest.raises(ValueError, match=message):
        qj.posterior_volume(**good | {"model_args": (jnp.zeros(5),)} | change)


def test_bad_trim_is_named():
    with pytest.raises(ValueError, match="trim must"):
        qj.integrated_posterior_volume(KEY, noise_model, {"scale": SCALES}, trim=1.0)
