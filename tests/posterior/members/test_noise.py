"""Members that mix over what the draws leave open, against closed forms and `Predictive`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import questjax as qj

KEY, WIDTH = jax.random.key(0), 2 * stats.norm.isf(0.05)
PHI = np.array([0.8, 0.9])
# Three standard errors of a variance, and of a mean in standard deviations, from 4,096 paths.
VARIANCE_ERROR, MEAN_ERROR = 3 * np.sqrt(2 / 4096), 3 / np.sqrt(4096)


def forecast(model, draws, site="y", **options):
    return qj.posterior_members(model, draws, site=site, key=KEY, **options)


def assert_moments(members, mean, variance):
    got_mean, got_variance = map(np.asarray, jax.jit(lambda p: (p.mean, p.variance))(members))
    assert np.all(np.abs(got_mean - mean) < MEAN_ERROR * np.sqrt(variance))
    assert_allclose(got_variance, np.broadcast_to(variance, got_mean.shape), rtol=VARIANCE_ERROR)


def accumulated(steps):
    """The variance of an autoregression with unit noise, so many steps after a known value."""
    return (1 - PHI ** (2 * np.array(steps)[:, None])) / (1 - PHI**2)


def autoregression(steps=12):
    phi = numpyro.sample("phi", dist.Uniform(-1, 1))

    def step(previous, _):
        return numpyro.sample("y", dist.Normal(phi * previous)), None

    scan(step, jnp.zeros(()), None, length=steps)


def hidden_walk(steps=4):
    phi = numpyro.sample("phi", dist.Uniform(-1, 1))

    def step(previous, _):
        level = numpyro.sample("level", dist.Normal(phi * previous))
        numpyro.sample("y", dist.Normal(level, 1e-3))
        return level, None

    scan(step, jnp.zeros(()), None, length=steps)


@pytest.mark.quick
def test_earlier_outcomes_are_aleatoric():
    assert_moments(forecast(autoregression, {"phi": PHI}), 0, accumulated(range(1, 13)))


def test_simulation_error_is_not_epistemic():
    members = forecast(autoregression, {"phi": 0.9 + 1e-4 * np.array([-1, 1])})
    means = np.mean(members.loc, -1)
    assert means.var(-1).max() < 1e-8


def test_members_that_share_their_mean_differ_only_in_spread():
    def walk():
        def step(previous, _):
            return numpyro.sample("y", dist.Normal(previous, scale)), None

        scale = numpyro.sample("scale", dist.HalfNormal())
        scan(step, jnp.float32(3), None, length=4)

    scale = np.exp(np.random.default_rng(0).normal(0, 0.1, 30))
    members = forecast(walk, {"scale": scale})
    assert_moments(members, 3, np.arange(1, 5)[:, None] * scale**2)
    assert np.ptp(np.float64(members.loc).mean(-1), axis=-1).max() < 1e-6


def test_stale_predictions_in_the_draws_are_not_history():
    members = forecast(autoregression, {"phi": PHI, "y": np.full((2, 12), 50.0)})
    assert_moments(members, 0, accumulated(range(1, 13)))


def test_a_series_goes_on_from_its_observed_steps():
    model = handlers.condition(autoregression, {"y": jnp.array([1.0, 10.0])})
    mean = np.stack([0 * PHI, PHI, 10 * PHI, 10 * PHI**2, 10 * PHI**3])
    members = forecast(model, {"phi": PHI}, model_args=(5,))
    assert_moments(members, mean, accumulated([1, 1, 1, 2, 3]))
    with pytest.raises(ValueError, match=r"earlier outcomes.*pass key="):
        qj.posterior_members(model, {"phi": PHI}, site="y", model_args=(5,))


def test_a_latent_walk_goes_on_from_its_draws_and_leaves_no_gaps():
    last = np.array([5.0, -5.0])
    members = forecast(hidden_walk, {"phi": PHI, "level": last[:, None]})
    variance = accumulated(range(4)) + 1e-6
    assert_moments(members, last * PHI ** np.arange(4)[:, None], variance)
    assert_allclose(qj.alpha_volume(members, 0.1), WIDTH * np.sqrt(variance), rtol=0.05)


@pytest.mark.parametrize("family", ["walk", "normal"])
def test_a_joint_latent_goes_on_from_its_start(family):
    steps = np.arange(1.0, 5)

    def model():
        p = dist.MultivariateNormal(np.zeros(4), np.minimum.outer(steps, steps))
        level = numpyro.sample("level", dist.GaussianRandomWalk(1.0, 4) if family == "walk" else p)
        numpyro.sample("y", dist.Normal(level))

    with pytest.warns(UserWarning, match="first 2 of the 4 values of 'level'"):
        members = forecast(model, {"level": np.array([[1.0, 7], [2, -7]])})
    assert_moments(members, [[1, 2], [7, -7], [7, -7], [7, -7]], np.c_[[1, 1, 2, 3]])


def groups(count, group):
    spread = numpyro.sample("spread", dist.HalfNormal())
    with numpyro.plate("groups", count):
        effect = numpyro.sample("effect", dist.Normal(0, spread))
    numpyro.sample("y", dist.Normal(effect[group]))


def test_a_new_group_beside_the_old_ones():
    draws = {"spread": np.array([2.0, 3.0]), "effect": np.array([[1.0, 4], [2, 5]])}
    arguments = {"model_args": (3, np.array([1, 2]))}
    assert_moments(forecast(groups, draws, **arguments), [[4, 5], [0, 0]], [[1, 1], [5, 10]])
    with pytest.raises(ValueError, match=r"'effect' cover \(2,\) of its \(3,\).*pass key="):
        qj.posterior_members(groups, draws, site="y", **arguments)
    with pytest.raises(ValueError, match="leave 'effect' out of draws and pass key="):
        forecast(groups, draws, model_args=(1, np.array([0])))


def test_under_jit_and_grad():
    def variance(spread):
        return forecast(groups, {"spread": spread}, model_args=(1, 0)).variance.sum()

    value, slope = jax.jit(jax.value_and_grad(variance))(np.array([2.0, 3.0]))
    assert_allclose(value, variance(np.array([2.0, 3.0])), rtol=1e-4)
    assert_allclose(slope, [4, 6], rtol=VARIANCE_ERROR)


def outliers(rows=(2,), other=None):
    share = numpyro.sample("share", dist.Uniform())
    z = numpyro.sample("z", dist.Bernoulli(share).expand(rows), infer={"enumerate": "parallel"})
    numpyro.sample("y", dist.Normal(30.0 * z + jnp.zeros(2), 1.0 + z))
    numpyro.sample("other", dist.Normal(z), obs=other)


def test_an_enumerated_site_is_summed_out():
    share = np.array([0.2, 0.3])

    def weights(share):
        members = forecast(outliers, {"share": share})
        return jnp.stack([members.cdf(15.0), jnp.exp(members.log_prob(30.0))])

    want = np.stack([1 - share, share * stats.norm.pdf(0, scale=2)])[:, None].repeat(2, 1)
    assert_allclose(weights(share), want, rtol=0.1)
    assert_allclose(jax.jit(weights)(share), weights(share), rtol=1e-5)
    with pytest.raises(ValueError, match=r"lack the latent sites 'z'.*enumerated site, pass key="):
        qj.posterior_members(outliers, {"share": share}, site="y")


@pytest.mark.parametrize("arguments", [((),), ((2,), np.ones(2))])
def test_noise_that_data_may_inform_is_refused(arguments):
    with pytest.raises(ValueError, match="lack 'z', which data may inform"):
        forecast(outliers, {"share": [0.2, 0.3]}, model_args=arguments)


def test_noise_that_two_outcomes_share_correlates_them():
    def model():
        shared = numpyro.sample("shared", dist.Normal(0, numpyro.sample("spread", dist.Uniform())))
        numpyro.sample("y", dist.MultivariateNormal(shared * jnp.ones(2), np.eye(2)))

    members = forecast(model, {"spread": [1.0, 2.0]})
    assert (members.batch_shape, members.event_shape) == ((2,), (2,))
    for y in np.array([[1.0, 1.0], [1.0, -1.0]]):
        want = [stats.multivariate_normal.logpdf(y, cov=np.eye(2) + s**2) for s in (1, 2)]
        assert_allclose(members.log_prob(y), want, atol=0.06)


def test_components_that_leave_gaps_in_any_member_are_refused():
    def model():
        level = numpyro.sample("level", dist.Normal(0, numpyro.sample("spread", dist.Uniform())))
        numpyro.sample("y", dist.Poisson(jnp.exp(level) * np.array([3, 1e4])))

    spread = np.array([0.1, 1.0])
    with pytest.raises(ValueError, match="leave gaps: pass components="):
        forecast(model, {"spread": spread})
    means = jax.jit(lambda spread: forecast(model, {"spread": spread}).mean)(spread)
    assert np.isnan(means).tolist() == [[False, False], [False, True]]
    members = forecast(model, {"spread": spread}, components=1024)
    starts = np.linspace(0, 0.1, 1001)[:-1, None]
    shortest = (stats.lognorm.ppf(starts + 0.9, spread) - stats.lognorm.ppf(starts, spread)).min(0)
    assert_allclose(qj.alpha_volume(members, 0.1)[1], 1e4 * shortest, rtol=0.03)


def copied():
    z = numpyro.sample("z", dist.Normal(numpyro.sample("s", dist.Uniform())))
    numpyro.sample("y", dist.Delta(z))


def with_latent(p):
    def model():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("z", p), numpyro.sample("s", dist.Uniform()))
        )

    return model


@pytest.mark.parametrize(
    ("model", "draws", "message"),
    [
        (with_latent(dist.Normal()), {"typo": PHI}, "lack the latent sites 's', 'z'"),
        (handlers.seed(with_latent(dist.Normal()), 0), {"s": PHI}, "a seed of its own"),
        (
            with_latent(dist.ImproperUniform(dist.constraints.real, (), ())),
            {"s": PHI},
            "all of 'z': it can't be sampled",
        ),
        pytest.param(
            with_latent(dist.Dirichlet(np.ones(3))),
            {"s": PHI, "z": np.full((2, 2), 0.5)},
            "start of a Dirichlet",
            marks=pytest.mark.filterwarnings("ignore:the first 2"),
        ),
        (copied, {"s": PHI}, "is a Delta"),
        (with_latent(dist.Normal(np.zeros(10_000))), {"s": PHI}, "too many to simulate"),
    ],
)
def test_what_cannot_be_simulated_is_refused(model, draws, message):
    with pytest.raises(ValueError, match=message):
        forecast(model, draws)
