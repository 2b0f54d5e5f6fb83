"""Five kinds of model, written as NumPyro's users write them, against `Predictive`'s draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.reparam import LocScaleReparam

import questjax as qj

MEMBERS, REPEATS = 2, 10_000
X, Y = np.float32([-1, -0.2, 0.4, 1.1]), np.float32([0.3, -0.6, 0.2, 1.4])
NEW_X = np.float32([0.0, 0.8, 2.5])


@handlers.reparam(config={"effect": LocScaleReparam(0)})
def hierarchical(group=(0, 2, 3)):
    mean, spread = numpyro.sample("mean", dist.Normal()), numpyro.sample("spread", dist.LogNormal())
    with numpyro.plate("groups", 4):
        effect = numpyro.sample("effect", dist.Normal(mean, spread))
    with numpyro.plate("rows", len(group)):
        numpyro.sample("y", dist.StudentT(4, effect[np.array(group)], 0.3))


def time_series(future=4):
    smoothing = numpyro.sample("smoothing", dist.Beta(2, 2))
    noise = numpyro.sample("noise", dist.Uniform(0.2, 0.4))

    def step(level, _):
        y = numpyro.sample("y", dist.Normal(level, noise * (1 + jnp.abs(level))))
        return smoothing * y + (1 - smoothing) * level, None

    with handlers.condition(data={"y": jnp.asarray(Y)}):
        scan(step, jnp.float32(0), jnp.arange(len(Y) + future))


def counts():
    slope, gate = (
        numpyro.sample("slope", dist.Normal(0, 0.3)),
        numpyro.sample("gate", dist.Beta(2, 5)),
    )
    with numpyro.plate("rows", len(NEW_X)):
        excess = numpyro.sample("excess", dist.Normal(0, 0.5))
        numpyro.sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(1 + slope * NEW_X + excess)))


def gaussian_process():
    length, noise = (numpyro.sample(name, dist.Uniform(0.3, 1)) for name in ("length", "noise"))

    def kernel(a, b):
        return jnp.exp(-0.5 * ((a[:, None] - b) / length) ** 2)

    known = kernel(X, X) + noise**2 * np.eye(len(X))
    numpyro.sample("seen", dist.MultivariateNormal(np.zeros(len(X)), known), obs=Y)
    gain = jnp.linalg.solve(known, kernel(X, NEW_X)).T
    rest = kernel(NEW_X, NEW_X) + noise**2 * np.eye(len(NEW_X)) - gain @ kernel(X, NEW_X)
    numpyro.sample("y", dist.MultivariateNormal(gain @ Y, rest))


def network(width=5):
    first = numpyro.sample("first", dist.Normal(jnp.zeros((1, width))))
    second = numpyro.sample("second", dist.Normal(jnp.zeros((width, 1))))
    precision = numpyro.sample("precision", dist.Gamma(3.0, 1.0))
    with numpyro.plate("rows", len(NEW_X)):
        mean = jnp.tanh(NEW_X[:, None] @ first) @ second
        numpyro.sample("y", dist.Normal(mean, precision**-0.5).to_event(1))


def normal(*shape):
    return np.random.default_rng(len(shape)).normal(size=(MEMBERS, *shape))


DRAWS = {
    hierarchical: {"mean": [0.0, 2.0], "spread": [0.5, 2.0]},
    time_series: {"smoothing": [0.3, 0.8], "noise": [0.35, 0.25]},
    counts: {"slope": [-0.2, 0.4], "gate": [0.1, 0.4]},
    gaussian_process: {"length": [0.4, 0.9], "noise": [0.3, 0.6]},
    network: {"first": normal(1, 5), "second": normal(5, 1), "precision": [1.0, 9.0]},
}


@pytest.mark.parametrize("model", DRAWS, ids=["hierarchical", "series", "counts", "gp", "network"])
def test_each_member_is_the_law_of_predictives_draws(model):
    draws = {name: np.float32(values) for name, values in DRAWS[model].items()}
    members = qj.posterior_members(model, draws, site="y", key=jax.random.key(0), joint=False)
    repeated = {name: values.repeat(REPEATS, 0) for name, values in draws.items()}
    y = jax.jit(Predictive(model, repeated, return_sites=["y"], parallel=True))(jax.random.key(1))
    y = np.reshape(y["y"], (MEMBERS, REPEATS, -1)).transpose(2, 0, 1)

    step = 1 if model is counts else 0.02
    grid = np.arange(0, 150) if model is counts else np.arange(-20, 20, step)
    density = jax.jit(lambda p: jnp.exp(p.log_prob(grid.reshape(-1, *[1] * len(p.batch_shape)))))
    cdf = step * np.reshape(density(members), (len(grid), -1, MEMBERS)).cumsum(0)
    # The series' first steps are observed, so Predictive only repeats them.
    first = len(Y) if model is time_series else 0
    for row, member in np.ndindex(len(y) - first, MEMBERS):
        seen = np.searchsorted(np.sort(y[first + row, member]), grid + step / 2) / REPEATS
        # Kolmogorov's 0.1 % point for 10,000 draws against 4,096 paths.
        assert np.abs(cdf[:, first + row, member] - seen).max() < 1.95 * np.hypot(0.01, 1 / 64)
