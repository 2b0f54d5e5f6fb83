import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from questjax.data import synthetic
from questjax.models import Experts
from questjax.models.experts import em

KEY = jax.random.key(0)
# Nearly every fit here has this many rows and three inputs, so that it is compiled once.
ROWS = 1000
RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.uniform(-2, 2, (2 * ROWS, 3)), RANDOM.normal(size=2 * ROWS)
SIDE = RANDOM.choice([-1, 1], 2 * ROWS)
Y = np.abs(X[:, 0]) + 0.1 * NOISE


def log_densities(fitted, x, y):
    """Each member's log density at each row, by SciPy."""
    p = fitted.members(x)
    each = stats.norm.logpdf(np.asarray(y)[:, None, None], p.loc, p.scale)
    return special.logsumexp(each, b=np.asarray(p.weights, float), axis=-1)


def held_out(x, y, rows=ROWS):
    """Fit the first rows; return the fit and each member's mean log-likelihood on the rest."""
    fitted = Experts().fit(KEY, x[:rows], y[:rows])
    return fitted, log_densities(fitted, x[rows:], y[rows:]).mean(0)


def assert_same_members(got, want, shift=0.0, stretch=1.0):
    assert_allclose(got.weights, want.weights, atol=5e-3)
    assert_allclose((np.float64(got.mean) - shift) / stretch, want.mean, atol=2e-3)
    assert_allclose(got.scale / abs(stretch), want.scale, rtol=5e-3)


@pytest.mark.parametrize("process", synthetic.PROCESSES)
def test_comes_close_to_each_true_process(process):
    x, y = synthetic.sample(KEY, process, 2 * ROWS)
    features = synthetic.expert_features(x)
    fitted, got = held_out(features, y)
    truth = synthetic.conditional(process, x[ROWS:]).log_prob(y[ROWS:]).mean()
    assert fitted.converged.all()
    # Three normals of fixed scales only approximate the gaussian and skewed processes.
    assert got.mean() > truth - 0.1
    want = log_densities(fitted, features[:ROWS], y[:ROWS]).mean(0)
    assert_allclose(fitted.log_likelihood, want, atol=1e-4)


@pytest.mark.parametrize(
    ("y", "loss"),
    [
        (Y - 0.1 * NOISE, 0.0),
        (2 * (X[:, 0] > 0.5) + X[:, 1], 0.0),
        (1e3 * X[:, 0] / 4, 0.0),
        (15.0 * SIDE + X[:, 0], np.log(2)),
    ],
    ids=["kink", "step", "steep", "far branches"],
)
def test_every_member_finds_pieces_and_branches(y, loss):
    _, got = held_out(X, y + 0.1 * NOISE)
    assert got.mean() > stats.norm(0, 0.1).logpdf(0.1 * NOISE[ROWS:]).mean() - loss - 0.1


def test_em_ends_at_the_maximum_that_scipy_finds():
    x, first = X[:400, 0], RANDOM.random(400) < special.expit(2 * X[:400, 0])
    y = np.where(first, 1 + 0.2 * x + 0.2 * NOISE[:400], -1 + 0.4 * NOISE[:400])
    counts = RANDOM.poisson(1, 400)

    def loss(p):
        weight = special.expit(p[0] + p[1] * x)
        one, two = (stats.norm.pdf(y, a + b * x, np.exp(s)) for a, b, s in (p[2:5], p[5:]))
        return -np.average(np.log(weight * one + (1 - weight) * two), weights=counts)

    best = optimize.minimize(loss, [0, 2, 1, 0.2, -1.6, -1, 0, -0.9])
    problem = em.Problem(np.float32([np.ones(400), x]), np.float32(y), 2.0, 1e-4)
    fit = jax.jit(em.fit, static_argnums=3)(
        problem, np.float32(counts), np.array([0.3, 0.6]), 500, 1e-7
    )
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    assert_allclose(np.sort(fit.mixture.scale), np.exp(best.x[[4, 7]]), rtol=5e-3)


def test_members_of_one_expert_vary_as_least_squares_does():
    x, y = X[:200, 0], 1 + 2 * X[:200, 0] + NOISE[:200]
    members = Experts(members=300, components=1).fit(KEY, x, y).members([0.0])
    line = stats.linregress(x, y)
    assert_allclose(members.mean.mean(), line.intercept, atol=0.2 * line.intercept_stderr)
    assert_allclose(members.mean.std(), line.intercept_stderr, rtol=0.15)


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1e-6), (3e7, 1e6), (5, -1)])
def test_units_do_not_matter(shift, stretch):
    x = X * [1e-8, 10, -1e5] + [0, 1.7e9, 0]
    got, got_score = held_out(x, shift + stretch * Y)
    want, want_score = held_out(X, Y)
    assert_same_members(got.members(x), want.members(X), shift, stretch)
    assert_allclose(got.log_likelihood + np.log(abs(stretch)), want.log_likelihood, atol=1e-3)
    assert_allclose(got_score + np.log(abs(stretch)), want_score, atol=1e-3)


def test_constant_and_collinear_inputs_change_nothing():
    alone = X * [1, 0, 0]
    copied = np.c_[X[:, 0], X[:, 0], 32 + 1.8 * X[:, 0]]
    assert_same_members(
        held_out(copied, Y)[0].members(copied), held_out(alone, Y)[0].members(alone)
    )


def test_without_any_varying_input_it_fits_the_marginal():
    _, got = held_out(np.ones_like(X), SIDE + 0.1 * NOISE)
    assert_allclose(got.mean(), -stats.norm(0, 0.1).entropy() - np.log(2), atol=0.06)


def test_a_mask_is_the_same_as_leaving_rows_out():
    mask = np.arange(ROWS) % 5 == 0
    masked = Experts().fit(KEY, X[:ROWS], np.where(mask, Y[:ROWS], np.nan), mask)
    subset = Experts().fit(KEY, X[:ROWS][mask], Y[:ROWS][mask])
    assert_same_members(masked.members(X), subset.members(X))
    assert_allclose(masked.log_likelihood, subset.log_likelihood, atol=1e-3)


def test_whole_numbers_get_no_spikes():
    fitted, _ = held_out(X, np.round(0.6 * NOISE))
    assert fitted.members(X).scale.min() >= 0.288


@pytest.mark.parametrize(
    "y",
    [np.maximum(X[:, 0] + NOISE, 0), X[:, 0], SIDE, np.tan(1.57 * np.sin(99 * NOISE))],
    ids=["half zeros", "no noise", "two values", "outliers"],
)
def test_degenerate_targets_converge(y):
    fitted, got = held_out(X, y)
    assert fitted.converged.all()
    assert np.isfinite(got).all()


@pytest.mark.parametrize(("rows", "inputs"), [(12, 3), (400, 40)])
def test_few_rows_for_the_inputs_give_no_wild_members(rows, inputs):
    x = np.random.default_rng(1).normal(size=(2 * ROWS, inputs))
    y = x[:, 0] + NOISE
    mask = np.arange(ROWS) < rows
    fitted = Experts().fit(KEY, x[:ROWS], y[:ROWS], mask)
    predictive = special.logsumexp(log_densities(fitted, x[ROWS:], y[ROWS:]), b=0.1, axis=1)
    assert fitted.converged.all()
    assert predictive.mean() > -stats.norm.entropy() - 0.6


@pytest.mark.quick
def test_twelve_rows_predict_nearly_as_well_as_the_exact_regression():
    gaps = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        x = random.normal(size=(2 * ROWS, 3))
        y = x[:, 0] + random.normal(size=2 * ROWS)
        fitted = Experts().fit(KEY, x[:ROWS], y[:ROWS], np.arange(ROWS) < 12)
        got = special.logsumexp(log_densities(fitted, x[ROWS:], y[ROWS:]), b=0.1, axis=1)
        seen, new = (np.insert(rows, 0, 1, axis=1) for rows in (x[:12], x[ROWS:]))
        slopes, squares, *_ = np.linalg.lstsq(seen, y[:12])
        leverage = ((new @ np.linalg.pinv(seen)) ** 2).sum(1)
        exact = stats.t.logpdf(y[ROWS:], 8, new @ slopes, np.sqrt(squares / 8 * (1 + leverage)))
        gaps.append((exact - got).mean())
    assert np.mean(gaps) < 0.3


def test_says_when_it_stopped_early():
    fitted = Experts(members=2, max_iterations=3).fit(KEY, X[:100], Y[:100])
    assert not fitted.converged.any()
    assert_array_equal(fitted.iterations, 3)


def test_under_jit_it_is_the_same_and_bad_data_give_nan():
    @jax.jit
    def predict(x, y):
        fitted = Experts().fit(KEY, x, y)
        return fitted.members(x), fitted.converged

    x, y = X[:ROWS], Y[:ROWS]
    assert_same_members(predict(x, y)[0], Experts().fit(KEY, x, y).members(x))
    members, converged = predict(x, np.r_[np.nan, y[1:]])
    assert np.isnan(members.loc).all()
    assert not converged.any()


def test_float64_in_x64_mode():
    with jax.enable_x64(True):
        members = Experts(members=2).fit(KEY, X[:300], 1.7e9 + Y[:300]).members(np.eye(3))
        assert members.loc.dtype == np.float64
        assert_allclose(members.mean[0] - 1.7e9, 1, atol=0.05)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_at_full_precision(platform):
    predict = jax.jit(lambda key, x, y: Experts().fit(key, x, y).members(x).loc)
    exported = jax.export.export(predict, platforms=[platform])(KEY, X[:50], Y[:50])
    assert exported.out_avals[0].shape == (50, 10, 3)
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.quick
def test_bad_input_is_named():
    with pytest.raises(ValueError, match="x and y have 11 rows, and the model needs at least 12"):
        Experts().fit(KEY, X[:11], Y[:11])
    with pytest.raises(ValueError, match="y must be finite"):
        Experts().fit(KEY, X, Y * np.nan)
    for setting in [{"members": 0}, {"components": 2.5}, {"max_iterations": 0}, {"tolerance": 0}]:
        with pytest.raises(ValueError, match=next(iter(setting))):
            Experts(**setting)


def test_with_groups_the_members_spread_as_the_mean_of_so_many_groups_does():
    rng = np.random.default_rng(0)
    subject, effects = np.arange(1000) // 40, rng.normal(size=25)
    x, y = rng.normal(size=1000), effects[subject] + rng.normal(0, 0.1, 1000)
    fitted = Experts(members=60, components=1).fit(jax.random.key(0), x, y, groups=subject)
    spread = np.std(np.asarray(fitted.members([0.0]).loc))
    assert spread == pytest.approx(effects.std() / 25**0.5, rel=0.25)
