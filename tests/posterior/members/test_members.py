import operator
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from compilations import compilations
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.reparam import LocScaleReparam
from own import TwoPeaks
from scipy import stats

import questjax as qj
from questjax.posterior.parameters import parameters

# As many rows as components and as draws, so that a misplaced axis broadcasts and must be caught
# by its values.
X = np.float32([0.5, 1.0, 2.0])
A = np.float32([0.6, 0.9, 1.7])
STEPS = np.float32([0.0, 1.0, 3.0])


class Logistic(dist.Distribution):
    """A user's class, which declares nothing about its attributes."""

    support = dist.constraints.real

    def __init__(self, centre, width):
        self.centre, self.width = centre, width
        super().__init__(jnp.broadcast_shapes(jnp.shape(centre), jnp.shape(width)))

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.centre, self.width)

    def sample(self, key, sample_shape=()):
        return self.centre + self.width * jax.random.logistic(key, self.shape(sample_shape))


LIKELIHOODS = {
    "student": lambda a: dist.StudentT(2 + a, a * X, 0.5),
    "gamma": lambda a: dist.Gamma(3 * a, X),
    "counts": lambda a: dist.NegativeBinomial2(a * X, a),
    "zero-inflated": lambda a: dist.ZeroInflatedPoisson(a / 2, a * X),
    "ordered": lambda a: dist.OrderedLogistic(X, a * STEPS),
    "categories": lambda a: dist.Categorical(logits=a * STEPS).expand([3]),
    "plate alone": lambda a: dist.Normal(a, 2.0).expand([3]),
    "transformed": lambda a: dist.Pareto(X / 3, a),
    "truncated": lambda a: dist.TruncatedNormal(X, a, low=-a, high=X + 1),
    "same family": lambda a: dist.MixtureSameFamily(
        dist.Categorical(logits=a * STEPS), dist.Normal(X[:, None] * STEPS, a)
    ),
    "shared components": lambda a: dist.MixtureSameFamily(
        dist.Categorical(logits=X[:, None] * STEPS), dist.Normal(a, 1 + STEPS)
    ),
    "two families": lambda a: dist.MixtureGeneral(
        dist.Categorical(np.float32([0.8, 0.2])), [dist.Normal(a * X), dist.Cauchy(0.0, a)]
    ),
    "hurdle": lambda a: dist.HurdleGamma(a / 2, 2 + X, a),
    "hurdle by logits": lambda a: dist.HurdleLogits(dist.LogNormal(X, a), a),
    "gaussian mixture": lambda a: qj.GaussianMixture(1 + STEPS, X[:, None] * STEPS, a),
    "skew normal": lambda a: qj.SkewNormal(X, 1.0, a),
    "own class": lambda a: Logistic(X, a),
    "own mixture": lambda a: TwoPeaks(a * X[:, None] * STEPS, a),
}


def members_of(likelihood, draws=A, **options):
    def model():
        a = numpyro.sample("a", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.sample("y", likelihood(a))

    return qj.posterior_members(model, {"a": draws}, site="y", **options)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_member_is_the_likelihood_at_its_draw(name):
    likelihood, y = LIKELIHOODS[name], np.array([1, 2, 2])
    members = members_of(likelihood)

    def densities(y):
        one_by_one = [likelihood(jnp.asarray(a)) for a in A]
        assert type(members) in (type(one_by_one[0]), dist.Normal, dist.CategoricalLogits)
        return members.log_prob(y[:, None]), jnp.stack([p.log_prob(y) for p in one_by_one], -1)

    assert members.batch_shape == (3, 3)
    assert_allclose(*jax.jit(densities)(y), rtol=1e-5, atol=1e-5)
    assert jax.eval_shape(lambda key: members.sample(key, (2,)), jax.random.key(0)).shape == (
        2,
        3,
        3,
    )


def test_events_and_masks_are_unwrapped():
    table = np.outer(X, [1, 2])
    members = members_of(lambda a: dist.Normal(a * table).mask(table > 1).to_event(2), A[:2])
    assert type(members) is dist.Normal
    assert_allclose(members.mean, table[..., None] * A[:2], rtol=1e-6)


def test_a_multivariate_site_keeps_its_event():
    members = members_of(lambda a: dist.MultivariateNormal(np.outer(X, [1, 2]), a * np.eye(2)))
    assert (members.batch_shape, members.event_shape) == ((3, 3), (2,))
    assert_allclose(members.variance, np.broadcast_to(A[:, None], (3, 3, 2)), rtol=1e-5)


@pytest.mark.parametrize("rows", [(), (2,)], ids=["one row", "as many rows as coordinates"])
def test_a_vector_whose_constraints_hide_an_axis(rows):
    def likelihood(a):
        scale = jnp.broadcast_to(a * jnp.eye(2), (*rows, 2, 2))
        return dist.MatrixNormal(a * jnp.array([[1.0], [3.0]]), scale, jnp.eye(1))

    got = members_of(likelihood).log_prob(np.ones((2, 1)))
    want = stats.norm.logpdf(1, np.outer([1, 3], A), A).sum(0)
    assert_allclose(np.float64(got), np.broadcast_to(want, (*rows, 3)), rtol=1e-5, strict=True)


def test_joint_keeps_an_event_or_takes_it_apart():
    table, tril = np.outer(X, [1, 2]), np.array([[3.0, 0], [3, 4]])
    members = members_of(lambda a: dist.Normal(a * table, a * table[1]).to_event(1), joint=True)
    assert (members.batch_shape, members.event_shape) == ((3, 3), (2,))
    want = stats.norm.logpdf(1, A[:, None] * table[:, None], np.outer(A, [1, 2])).sum(-1)
    assert_allclose(members.log_prob(np.ones(2)), want, rtol=1e-5)
    for family, margin in (
        (
            partial(dist.MultivariateStudentT, 4.0),
            stats.t(4, table[..., None], np.outer([3, 5], A)),
        ),
        (dist.MultivariateNormal, stats.norm(table[..., None], np.outer([3, 5], A))),
    ):
        members = members_of(lambda a, p=family: p(table, scale_tril=a * tril), joint=False)
        assert_allclose(members.log_prob(1.0), margin.logpdf(1), rtol=1e-5)
    with pytest.raises(ValueError, match="joint=False needs"):
        members_of(lambda a: dist.Dirichlet(a * X), joint=False)


def test_what_the_draws_share_is_stored_once():
    members = members_of(lambda a: dist.Normal(a * X, X), np.linspace(1, 2, 700))
    assert [array.shape for array in parameters(members)] == [(3, 700), (3, 1)]
    assert_allclose(members.mean, np.outer(X, np.linspace(1, 2, 700)), rtol=1e-6)


def regression(x, y=None, *, offset=0.0):
    slope = numpyro.sample("slope", dist.Normal())
    noise = numpyro.sample("noise", dist.HalfNormal())
    numpyro.sample("other_outcome", dist.Normal(slope * x))
    with numpyro.plate("rows", len(x)):
        mean = numpyro.deterministic("mean", slope * x + offset)
        numpyro.sample("y", dist.Normal(mean, noise), obs=y)


DRAWS = {"slope": np.arange(6.0), "noise": np.arange(1.0, 7.0)}


@pytest.mark.quick
def test_grouped_chains_keywords_and_stale_entries():
    stale = {"mean": np.zeros((6, 3)), "y": np.zeros((6, 9)), "_auto_latent": np.zeros((6, 2))}
    grouped = {name: a.reshape(2, 3, *a.shape[1:]) for name, a in (DRAWS | stale).items()}
    members = qj.posterior_members(
        regression, grouped, site="y", model_args=(X,), model_kwargs={"offset": 10.0}
    )
    assert_allclose(members.mean, np.outer(X, DRAWS["slope"]) + 10)
    assert_allclose(members.variance, np.tile(DRAWS["noise"] ** 2, (3, 1)))


@pytest.mark.parametrize(
    "held",
    [
        lambda posterior: xr.DataTree.from_dict({"posterior": posterior}),
        lambda posterior: posterior.transpose("side", "draw", "chain"),
        lambda posterior: posterior.stack(all=("draw", "chain")),
        lambda posterior: dict(posterior.stack(sample=("chain", "draw"))),
    ],
    ids=["tree", "transposed", "stacked", "dict of arrays"],
)
def test_labelled_draws_are_read_by_their_labels(held):
    def model():
        weights = numpyro.sample("weights", dist.Normal(np.zeros(2)))
        numpyro.sample("y", dist.Normal(weights + numpyro.sample("log_w", dist.Normal())))

    weights, log_w = np.arange(8.0).reshape(2, 2, 2), np.array([[0.0, 10], [20, 30]])
    dims = "chain", "draw", "side"
    posterior = xr.Dataset({"weights": (dims, weights), "log_w": (dims[:2], log_w)})
    members = qj.posterior_members(model, held(posterior), site="y")
    assert_allclose(members.mean, weights.reshape(4, 2).T + log_w.ravel())


@pytest.mark.quick
def test_weights_that_the_draws_carry_weigh_the_members():
    weights = np.arange(1.0, 7)
    frame = pd.DataFrame(DRAWS | {".log_weight": np.log(weights), ".chain": 1, ".draw": weights})
    members = qj.posterior_members(regression, frame[::-1], site="y", model_args=(X,))
    slope = np.average(DRAWS["slope"], weights=weights)
    assert_allclose(qj.predictive(members).mean, slope * X, rtol=1e-5)


def test_under_jit():
    mean = jax.jit(lambda x, d: qj.posterior_members(regression, d, site="y", model_args=(x,)).mean)
    assert_allclose(mean(X, DRAWS), np.outer(X, DRAWS["slope"]))


def test_reparametrised_and_discrete_latent_sites():
    @handlers.reparam(config={"level": LocScaleReparam(0)})
    def model():
        level = numpyro.sample("level", dist.Normal(10.0, 2.0))
        step = numpyro.sample("step", dist.Categorical(logits=np.zeros(3)))
        numpyro.sample("y", dist.Normal(level + jnp.asarray(STEPS)[step]))

    draws = {"level_decentered": [-1.0, 1.0], "step": [2, 1]}
    assert_allclose(qj.posterior_members(model, draws, site="y").mean, [11, 13])


def test_a_series_written_with_scan():
    def model(y):
        def step(previous, observed):
            return numpyro.sample("y", dist.Normal(decay * previous), obs=observed), None

        decay = numpyro.sample("decay", dist.Normal())
        scan(step, jnp.float32(4), y)

    members = qj.posterior_members(model, {"decay": A[:2]}, site="y", model_args=(X,))
    assert_allclose(members.mean, np.outer([4, *X[:2]], A[:2]), rtol=1e-6)


def in_scan(likelihood, draws=A, rows=()):
    """The likelihood at a × t, for two steps t."""

    def model():
        def step(_, t):
            numpyro.sample("y", (p := likelihood(a * t)).expand(rows + p.batch_shape))
            return None, None

        a = numpyro.sample("a", dist.LogNormal())
        scan(step, None, np.float32([1.0, 0.5]))

    return qj.posterior_members(model, {"a": draws}, site="y")


IN_SCAN = {
    name: LIKELIHOODS[name]
    for name in ("student", "ordered", "truncated", "same family", "two families", "hurdle")
} | {
    "affine": lambda a: dist.TransformedDistribution(dist.Gumbel(X), AffineTransform(a, 2 * a)),
    "one row": lambda a: dist.MixtureSameFamily(dist.Categorical(logits=X), dist.Normal(a * X)),
}


@pytest.mark.parametrize("name", IN_SCAN)
def test_any_family_keeps_the_axis_of_time_of_a_scan(name):
    likelihood, rows = IN_SCAN[name], (2,) * (name == "affine")

    def one_by_one():
        y = jnp.ones(() if name == "one row" else 3, int)
        each = [[likelihood(t * jnp.asarray(a)).log_prob(y) for a in A] for t in (1, 0.5)]
        return jnp.moveaxis(jnp.array(each), 1, -1)

    members, want = in_scan(likelihood, rows=rows), jax.jit(one_by_one)()
    assert members.batch_shape == (2, *rows, *want.shape[1:])
    want = np.broadcast_to(want[:, None] if rows else want, members.batch_shape)
    got = jax.jit(members.log_prob)(np.ones(want.shape, int))
    assert_allclose(got, want, rtol=1e-5, atol=1e-5)


FLAGS = np.array([True, False, True])
CENSORINGS = {
    "left": lambda p: dist.LeftCensoredDistribution(p, FLAGS),
    "right": lambda p: dist.RightCensoredDistribution(p, FLAGS),
    "interval": lambda p: dist.IntervalCensoredDistribution(p, FLAGS, ~FLAGS),
}
# Each takes a parameter and a censoring.
CENSORED = {
    "alone": lambda a, censor: censor(dist.Weibull(a, 2.0)),
    "moving bound": lambda a, censor: censor(dist.Pareto(a / 2, 2.0)),
    "wrapped": lambda a, censor: (
        censor(dist.LogNormal(X, a)).expand([2, 3]).mask(False).to_event(1)
    ),
    "over a mixture": lambda a, censor: censor(LIKELIHOODS["same family"](a)),
    "in a mixture": lambda a, censor: dist.MixtureSameFamily(
        dist.Categorical(logits=STEPS), censor(dist.Normal(a * X))
    ),
    "in a list": lambda a, censor: dist.MixtureGeneral(
        dist.Categorical(logits=STEPS[:2]), [censor(dist.Normal(a)), censor(dist.Cauchy(X, a))]
    ),
}


@pytest.mark.parametrize("name", CENSORED)
def test_a_censored_likelihood_gives_the_outcome_itself(name):
    def densities(censor):
        members = members_of(lambda a: CENSORED[name](a, censor))
        assert members.event_shape == ()
        return np.broadcast_to(jax.jit(lambda: members.log_prob(1.5))(), members.batch_shape)

    want = densities(lambda p: p.expand([3]))
    for censor in CENSORINGS.values():
        assert_allclose(densities(censor), want, rtol=1e-5, strict=True)


@pytest.mark.quick
def test_censoring_in_a_scan_and_flags_that_are_sampled():
    def likelihood(a):
        flag = numpyro.sample("flag", dist.Bernoulli(0.5))
        return dist.IntervalCensoredDistribution(dist.Exponential(a), flag, False)

    assert_allclose(in_scan(likelihood).rate, np.outer([1, 0.5], A))


def test_a_hurdle_over_a_censored_time():
    members = members_of(lambda a: dist.HurdleProbs(CENSORINGS["right"](dist.Exponential(a)), 0.5))
    assert_allclose(members.log_prob(1.0), np.tile(np.log(A / 2) - A, (3, 1)), rtol=1e-5)


def test_a_learnt_param_is_never_left_at_its_first_value():
    def model():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("a", dist.Normal()), numpyro.param("s", 1.0))
        )

    with pytest.raises(ValueError, match=r"numpyro\.param 's'"):
        qj.posterior_members(model, {"a": A}, site="y")
    members = qj.posterior_members(handlers.substitute(model, {"s": 3.0}), {"a": A}, site="y")
    assert_allclose(members.variance, 9)
    assert_allclose(qj.posterior_members(model, {"a": A, "s": 2.0}, site="y").variance, 4)
    with pytest.raises(ValueError, match="one value of param 's'"):
        qj.posterior_members(model, {"a": A, "s": A}, site="y")


def test_the_centring_is_the_one_that_the_draws_hold_or_confirm():
    @handlers.reparam(config={"mu": LocScaleReparam()})
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(1.0, 4.0))))

    def means(**more):
        return qj.posterior_members(model, {"mu_decentered": A} | more, site="y").mean

    half, none = 1 + 2 * (A - 0.5), 1 + 4 * A
    assert_allclose(means(mu_centered=0.0, mu=half), none, rtol=1e-6)
    for more in {}, {"mu": none}:
        with pytest.raises(ValueError, match="'mu_centered', and draws don't confirm"):
            means(**more)
    with pytest.warns(UserWarning, match="'mu_centered' is taken as 0.5.*After SVI"):
        assert_allclose(means(mu=half), half, rtol=1e-6)
        assert_allclose(jax.jit(means)(mu=half), half, rtol=1e-6)
        assert np.isnan(jax.jit(means)(mu=none)).all()


def test_the_one_point_of_auto_delta_is_one_member():
    guide, params = AutoDelta(lambda: numpyro.sample("a", dist.Normal())), {"a_auto_loc": 1.5}
    handlers.seed(guide, 0)()

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()) * X))

    for point in guide.median(params), guide.sample_posterior(jax.random.key(0), params):
        assert_allclose(qj.posterior_members(model, point, site="y").mean, 1.5 * X[:, None])
    with pytest.raises(ValueError, match=r"guide's parameters.*guide\.median"):
        qj.posterior_members(model, params, site="y", key=jax.random.key(0))


class Width(NamedTuple):
    value: Any


@dataclass(frozen=True)
class Frozen:
    value: Any


class Slots:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


class Holding(Logistic):
    """A user's class whose width is wherever `read` finds it in `holder`."""

    def __init__(self, centre, holder, read):
        self.centre, self.holder, self.read = centre, holder, read
        dist.Distribution.__init__(self, jnp.shape(centre))

    @property
    def width(self):
        return self.read(self.holder)


VALUE = operator.attrgetter("value")
# How to hide a width and to find it, and whether the members can then be of the user's class.
HOLDERS = {
    "dict": (lambda w: {"more": [{"width": w}]}, lambda h: h["more"][0]["width"], True),
    "named tuple": (Width, VALUE, True),
    "dataclass": (Frozen, VALUE, True),
    "namespace": (lambda w: SimpleNamespace(value=w), VALUE, True),
    "pytree": (lambda w: jax.tree_util.Partial(jnp.abs, w), operator.call, True),
    "closure": (lambda w: lambda: w, operator.call, False),
    "slots": (Slots, VALUE, False),
    "summed": (lambda w: w * STEPS / 4, jnp.sum, False),
}


def holding(name, centre):
    hold, read, _ = HOLDERS[name]

    def model():
        # The spread has no draws, and plays no part.
        prior = dist.Normal(0, numpyro.sample("spread", dist.HalfNormal()))
        a, log_width = (numpyro.sample(site, prior) for site in ("a", "log_width"))
        numpyro.sample("y", Holding(a * centre, hold(jnp.exp(log_width)), read))

    return model, {"a": A[:2], "log_width": np.log([5.0, 6.0])}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_parameter_is_found_wherever_a_class_keeps_it(name):
    members = qj.posterior_members(*holding(name, X), site="y")
    assert (type(members) is Holding) == HOLDERS[name][2]
    want = stats.logistic.logpdf(2.0, np.outer(X, A[:2]), [5, 6])
    assert_allclose(members.log_prob(2.0), want, rtol=1e-5)


def test_the_regions_of_a_class_that_hides_its_parameter():
    members = qj.posterior_members(*holding("closure", X), site="y")
    want = 2 * stats.logistic.isf(0.05) * np.array([5, 6])
    assert_allclose(qj.alpha_volume(members, 0.1), np.tile(want, (3, 1)), rtol=1e-3)


def test_under_jit_a_hidden_parameter_is_right_or_nan():
    def density(x, name):
        return qj.posterior_members(*holding(name, x), site="y").log_prob(2.0)

    want = stats.logistic.logpdf(2.0, np.outer(X, A[:2]), [5, 6])
    assert_allclose(jax.jit(density, static_argnums=1)(X, "closure"), want, rtol=1e-5)
    assert np.isnan(jax.jit(density, static_argnums=1)(X, "summed")).all()


def test_a_hidden_parameter_beside_a_moving_bound_is_refused():
    class Bounded(Holding):
        support = property(lambda self: dist.constraints.greater_than(self.centre))

    with pytest.raises(ValueError, match="Bounded whose parameters cannot take a member axis"):
        members_of(lambda a: Bounded(a * X, Slots(a), VALUE))


def test_new_draws_compile_nothing_and_new_inputs_are_never_stale():
    def means(count, x):
        draws = {"slope": np.arange(float(count)), "noise": np.ones(count)}
        members = qj.posterior_members(regression, draws, site="y", model_args=(x,))
        assert_allclose(np.asarray(members.loc), np.outer(x, range(count)))

    means(300, X)
    means(300, STEPS)
    with compilations() as names:
        means(611, STEPS)
        assert not names
        means(611, np.arange(17.0))
    assert len(names) == 1
    # Newer versions of JAX treat large constants differently from small ones.
    means(300, np.arange(400.0))
    means(300, -np.arange(400.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": "z"}, "'z' is not .* which has 'noise', 'other_outcome', 'slope', 'y'"),
        ({"site": "mean"}, "'mean' is not a sample site"),
        ({"site": "slope"}, "'slope' has the same distribution under every draw"),
        ({"draws": {"slope": A}}, "lack the latent sites 'noise'"),
        ({"draws": DRAWS | {"noise": [1.0] * 5 + [np.nan]}}, "'noise' hold NaN"),
        ({"draws": DRAWS | {"noise": A}}, "the same .* at every site"),
        ({"draws": DRAWS | {"noise": np.ones((6, 1, 1))}}, r"'noise' have shape \(6, 1, 1\)"),
        ({"draws": DRAWS | {"noise": ["a"] * 6}}, "'noise' must be an array of real numbers"),
        ({"draws": DRAWS | {"slope": 1.7e9 + np.arange(6.0)}}, "'slope' lose their spread"),
        ({"draws": {"slope": [], "noise": []}}, "'noise' are empty"),
        ({"draws": A}, "lack the latent sites 'noise', 'slope'"),
        ({"draws": DRAWS | {"log_weight": np.arange(6.0)}}, "'log_weight'.* may be their weights"),
        ({"draws": pd.DataFrame(DRAWS | {"weight": np.arange(6.0)})}, "may be their weights"),
        ({"model_args": X}, "model_args must be a tuple"),
        ({"key": 0}, "key must be one JAX key"),
        ({"components": 100}, "components must be a power of two"),
        ({"model": None}, "model must be a NumPyro model"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"model": regression, "draws": DRAWS, "site": "y", "model_args": (X,)}
    with pytest.raises(ValueError, match=message):
        qj.posterior_members(**good | change)
