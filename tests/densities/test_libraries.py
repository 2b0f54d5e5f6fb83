"""Other JAX libraries. NumPyro behaves differently beside them, so they have their own extra."""

import os
import re
import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.densities.foreign import Whole, as_distribution
from questjax.tasks.calibration import calibrated_region, conformity, cutoff

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    distrax = pytest.importorskip("distrax", reason="needs the extra test-libraries")
    from flowjax import bijections, distributions, flows
    from tensorflow_probability.substrates.jax import bijectors as tfb
    from tensorflow_probability.substrates.jax import distributions as tfd

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(tensorflow_prob|distrax).*")

ROOT = Path(__file__).parents[2]
WIDTH = 2 * stats.norm.ppf(0.95)
DISC = 2 * np.pi * np.log(10)
TWO = np.float32([1, 2])


def shortest(d):
    start = np.linspace(0, 0.1, 4001)[:, None]
    return (d.ppf(start + 0.9) - d.ppf(start)).min(0)


def mixture(library):
    weights = library.Categorical(probs=np.float32([[0.5, 0.5], [0.5, 0.5]]))
    return library.MixtureSameFamily(weights, library.Normal(np.float32([-20, 20]), TWO[:, None]))


CASES = {
    "distrax pole": (lambda: distrax.Gamma(TWO / 2, 1.0), shortest(stats.gamma(TWO / 2))),
    "distrax mixture": (lambda: mixture(distrax), 2 * WIDTH * TWO),
    "distrax classes": (lambda: distrax.Categorical(probs=np.float32([0.05, 0.3, 0.65])), 2),
    "distrax vectors": (lambda: distrax.MultivariateNormalDiag(np.eye(2), TWO), [2 * DISC] * 2),
    "distrax flow": (
        lambda: distrax.Transformed(distrax.Normal(0.0, TWO), distrax.Lambda(jnp.exp)),
        shortest(stats.lognorm(TWO)),
    ),
    "tfp bound": (lambda: tfd.Pareto(3.0, TWO), shortest(stats.pareto(3, scale=TWO))),
    "tfp transformed": (lambda: tfb.Scale(-TWO)(tfd.Exponential(1.0)), np.log(10) * TWO),
    "tfp mixture": (lambda: mixture(tfd), 2 * WIDTH * TWO),
    "tfp counts": (lambda: tfd.Poisson([4.0, 0.05]), [7, 1]),
    "tfp trials": (lambda: tfd.Binomial(3.0, probs=0.5), 4),
    "tfp angles": (lambda: tfd.VonMises(3.0, 2.0), 2 * stats.vonmises(2).ppf(0.95)),
    "tfp simplex": (lambda: tfd.Dirichlet(np.ones(3, "float32")), 0.45),
    "tfp quadrant": (lambda: tfd.Sample(tfd.Exponential(1.0), 2), stats.gamma(2).ppf(0.9) ** 2 / 2),
    "flowjax line": (lambda: distributions.Exponential(2.0), np.log(10) / 2),
    "flowjax plane": (lambda: distributions.Normal(jnp.zeros(2), TWO), 2 * DISC),
}


@pytest.mark.parametrize("name", CASES)
def test_volumes(name):
    build, exact = CASES[name]
    p = as_distribution(build(), "p")
    assert_allclose(qj.alpha_volume(p, 0.1), exact, rtol=5e-3 if p.event_shape else 1e-3)
    assert isinstance(p, Whole) == (name == "distrax flow")


@pytest.mark.parametrize(
    "build, slope",
    [
        (lambda s: distrax.Gamma(3.0, 1 / s), shortest(stats.gamma(3))),
        (
            lambda s: distrax.Transformed(distrax.Normal(0 * s, 1.0), distrax.ScalarAffine(0.0, s)),
            WIDTH,
        ),
        (lambda s: tfd.Pareto(3.0, s), shortest(stats.pareto(3))),
        (lambda s: tfb.Scale(s)(tfd.Exponential(1.0)), np.log(10)),
        (lambda s: distributions.Normal(jnp.zeros(1), s[:1] + s[1:]), WIDTH),
    ],
    ids=["distrax", "distrax flow", "tfp", "tfp transformed", "flowjax"],
)
def test_gradients_under_jit(build, slope):
    found = jax.jit(jax.grad(lambda s: qj.alpha_volume(build(s), 0.1).sum()))(TWO)
    assert_allclose(found, np.full(2, slope), rtol=1e-2)


@pytest.mark.parametrize("library", [distrax, tfd])
def test_members(library):
    loc, scale = np.float32([[-1, 0, 0.4, 2], [0, 0, 1, 1]]), np.float32([1, 2, 0.5, 1])
    found = qj.uncertainty(library.Normal(loc, scale), measures=["local.aleatoric", "variance"])
    assert_allclose(found.local.aleatoric, WIDTH * scale.mean(), rtol=2e-3)
    assert_allclose(found.variance.epistemic, loc.var(1), rtol=2e-3)


def test_a_conditional_flow():
    shift = bijections.AdditiveCondition(lambda x: x.sum(keepdims=True), (1,), (2,))
    flow = distributions.Transformed(distributions.StandardNormal((1,)), shift)
    x = np.random.default_rng(0).normal(size=(999, 2))
    p = qj.conditioned(flow, x)
    y = x.sum(1) + 2 * stats.norm.ppf(np.arange(1, 1000) / 1000)
    ends = calibrated_region(p, cutoff(conformity(p, y), 0.1)).intervals[:, 0]
    assert_allclose(ends, x.sum(1)[:, None] + [-WIDTH, WIDTH], atol=0.03)
    with pytest.raises(ValueError, match="conditioned"):
        qj.hdr(flow, 0.1)
    with pytest.raises(ValueError, match=r"^condition"):
        qj.conditioned(flow, x[:, 0])


def test_flows_with_networks_hold_their_draws_and_share_a_program():
    def coverage(seed):
        key, x = jax.random.key(seed), jnp.array([[0.5], [-2.0]])
        base = distributions.StandardNormal((2,))
        flow = flows.masked_autoregressive_flow(key, base_dist=base, cond_dim=1, flow_layers=2)
        with compilations() as names:
            threshold = qj.hdr(qj.conditioned(flow, x), 0.1).threshold
        levels = flow.log_prob(flow.sample(key, (20_000,), x), x)
        assert_allclose((levels >= np.log(threshold)).mean(0), 0.9, atol=0.01)
        return names

    coverage(0)
    assert not coverage(1)


def test_a_joint_distribution_is_refused():
    with pytest.raises(ValueError, match=r"^p must be a distribution of one"):
        qj.hdr(tfd.JointDistributionNamed({"a": tfd.Normal(0.0, 1.0)}), 0.1)


def test_the_manuals_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/any-model.md").read_text(), re.DOTALL)
    exec("\n".join(code), found := {})
    if folder := os.environ.get("TOUR_PICTURES"):
        shutil.copy("any-model.png", ROOT / folder)
    assert Path("any-model.png").read_bytes().startswith(b"\x89PNG")
    # At x = 2 the truth has two peaks of scale 0.3, at ±2.
    for name in "forest", "flow":
        region = found[f"{name}_region"]
        assert_allclose(region.volume[-1], 0.6 * WIDTH, rtol=0.3)
        assert_allclose(region.intervals[-1, :2].mean(-1), [-2, 2], atol=0.3)
    assert_allclose(found["fit_region"].volume, shortest(found["fit"]), rtol=1e-3)
