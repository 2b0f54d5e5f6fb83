import jax
import numpy as np
import pytest
from scipy import special, stats

from questjax.models import Networks

# Every test fits the same shapes, so the training is compiled once.
ROWS, INPUTS = 1000, 4
KEY = jax.random.key(0)


def bimodal(x, rng):
    centre, offset = np.sin(np.pi * x[:, 0]), 0.5 + np.abs(x[:, 0])
    y = rng.normal(centre + offset * rng.choice([-1, 1], len(x)), 0.2)
    each = [stats.norm.logpdf(y, centre + side * offset, 0.2) for side in (-1, 1)]
    return y, np.logaddexp(*each) - np.log(2)


def linear(x, rng):
    p = stats.norm(x @ [3.0, -2.0, 1.0, 0.0], 0.5)
    y = p.rvs(random_state=rng)
    return y, p.logpdf(y)


def lognormal(x, rng):
    p = stats.lognorm(0.5, scale=np.exp(x[:, 0] + x[:, 1] * x[:, 2] / 2))
    y = p.rvs(random_state=rng)
    return y, p.logpdf(y)


def heavy_tailed(x, rng):
    p = stats.t(2, 2 * np.abs(x[:, 0]), 0.3)
    y = p.rvs(random_state=rng)
    return y, p.logpdf(y)


def zigzag(x, rng):
    p = stats.norm(np.abs(2 * x[:, 0] % 2 - 1) + np.abs(2 * x[:, 1] % 2 - 1), 0.15)
    y = p.rvs(random_state=rng)
    return y, p.logpdf(y)


def draw(process, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (ROWS, INPUTS))
    return x, *process(x, rng)


def log_density(fitted, x, y):
    each = np.asarray(fitted.members(x).log_prob(y[:, None]))
    return special.logsumexp(each, axis=1) - np.log(each.shape[1])


def divergence(fitted, process):
    """The Kullback–Leibler divergence from the truth on fresh rows, with no row worth over 10."""
    x, y, truth = draw(process, seed=1)
    return np.minimum(truth - log_density(fitted, x, y), 10).mean()


@pytest.fixture(scope="module")
def fitted():
    return Networks().fit(KEY, *draw(bimodal)[:2])


@pytest.mark.parametrize("process", [bimodal, linear, lognormal, heavy_tailed, zigzag])
def test_comes_close_to_the_true_density_with_no_features(process):
    fitted = Networks().fit(KEY, *draw(process)[:2])
    assert fitted.converged
    assert divergence(fitted, process) < 0.12


@pytest.mark.quick
def test_a_hundred_rows_are_not_overfitted():
    fitted = Networks().fit(KEY, *draw(linear)[:2], np.arange(ROWS) < 100)
    assert divergence(fitted, linear) < 0.15


def test_groups_stop_it_from_learning_each_subject_by_heart():
    """Fifty subjects are so few that the divergence varies by 0.1 between tables."""
    rng, subject = np.random.default_rng(0), np.arange(ROWS) // 20

    def one_table():
        x = rng.uniform(-2, 2, (50, INPUTS))[subject]
        y = x[:, 0] + rng.normal(size=50)[subject] + rng.normal(0, 0.1, ROWS)
        new_x = rng.uniform(-2, 2, (ROWS, INPUTS))
        truth = stats.norm(new_x[:, 0], np.hypot(1, 0.1))
        new_y = truth.rvs(random_state=rng)
        fitted = Networks().fit(KEY, x, y, groups=subject)
        return np.mean(truth.logpdf(new_y) - log_density(fitted, new_x, new_y))

    assert np.mean([one_table() for _ in range(10)]) < 0.25


def test_an_input_that_is_fixed_within_groups_counts_once_for_each():
    rng = np.random.default_rng(0)
    subject = np.arange(ROWS) // 20
    x = np.c_[rng.uniform(-2, 2, (50, 2))[subject], rng.uniform(-2, 2, (ROWS, 2))]
    y = rng.normal(size=50)[subject] + rng.normal(0, 0.1, ROWS)
    fitted = Networks().fit(KEY, x, y, groups=subject)
    assert set(np.asarray(fitted.ramps.column)[np.asarray(fitted.ramps.slope) > 0]) == {2, 3}
    # No input has an effect, so the spread is the same everywhere.
    spread = np.sqrt(np.mean(fitted.members(rng.uniform(-2, 2, (ROWS, INPUTS))).variance, 1))
    assert spread.max() < 1.5 * spread.min()


def test_the_size_follows_the_rows_that_are_learnt_from():
    x = np.random.default_rng(0).normal(size=(20_000, 2))

    def width(model, rows):
        fit = jax.eval_shape(lambda key: model.fit(key, x, x[:, 0], np.arange(len(x)) < rows), KEY)
        return fit.weights.layers[0].shape[-1]

    assert width(Networks(), 500) == 32 < width(Networks(), 20_000)
    assert width(Networks(width=7), 20_000) == 7


def test_one_wild_row_does_not_spoil_the_fit():
    x, y, _ = draw(linear)
    x[0, 0], y[1] = 1e4, 1e4
    assert divergence(Networks().fit(KEY, x, y), linear) < 0.12


def test_whole_numbers_get_no_spikes():
    x, _, _ = draw(linear)
    rate = np.exp(x[:, 0] / 2 + 1)
    y = np.random.default_rng(0).poisson(rate)
    fitted = Networks().fit(KEY, x, y)
    assert fitted.members(x).scale.min() >= 0.5
    assert abs(np.mean(stats.poisson.logpmf(y, rate) - log_density(fitted, x, y))) < 0.08


def test_rows_outside_the_mask_have_no_influence():
    x, y, _ = draw(linear)
    mask = np.arange(ROWS) % 3 == 0
    spoilt = np.where(mask[:, None], x, 1e6), np.where(mask, y, np.nan)
    np.testing.assert_array_equal(
        Networks().fit(KEY, x, y, mask).members(x).loc,
        Networks().fit(KEY, *spoilt, mask).members(x).loc,
    )


def test_units_do_not_matter():
    x, y, _ = draw(bimodal)
    # So that adding 1.7e9 loses no digit, and the tables differ in their units alone.
    x = np.round(x * 2**20) / 2**20
    fitted = Networks().fit(KEY, x, y)
    other_x, other_y = x * [1e-6, 1, 1e6, 50] + [0, 1.7e9, 0, -3], 1e5 * y - 2e6
    other = log_density(Networks().fit(KEY, other_x, other_y), other_x, other_y) + np.log(1e5)
    assert np.abs(other - log_density(fitted, x, y)).mean() < 1e-3


def test_members_disagree_more_away_from_the_data(fitted):
    """The scatter of ten members varies twofold between fits, so three fits are averaged."""
    x = np.outer([0.5, 4.0, 1e30], [1, 0, 0, 0])
    others = [Networks().fit(jax.random.key(seed), *draw(bimodal)[:2]) for seed in (1, 2)]
    members = [each.members(x) for each in (fitted, *others)]
    inside, outside, _ = np.array([m.mean for m in members], float).std(-1).mean(0)
    assert outside > 5 * inside
    assert np.isfinite([m.variance for m in members]).all()


def test_a_mistyped_input_gives_no_astronomical_outcome():
    x, y, _ = draw(lognormal)
    members = Networks().fit(KEY, x, y).members(np.vstack([100 * np.eye(4), -100 * np.eye(4)]))
    assert np.abs(members.loc).max() < 25 * y.max() and members.scale.max() < 1.01 * y.max()


def test_under_jit_a_bad_row_is_nan_alone(fitted):
    x = np.array([[0.0, 0, 0, 0], [np.nan, 0, 0, 0]])
    mean = jax.jit(lambda fitted, x: fitted.members(x).mean)(fitted, x)
    assert np.isfinite(mean[0]).all() and np.isnan(mean[1]).all()


def test_a_pile_of_zeros_does_not_prolong_training():
    x, y, _ = draw(lognormal)
    fitted = Networks().fit(KEY, x, np.where(np.arange(ROWS) % 2, y, 0))
    near_zero = np.diff(fitted.members(x).cdf(np.array([-0.02, 0.02])[:, None, None]), axis=0)
    assert fitted.steps < 2000
    assert near_zero.mean() == pytest.approx(0.5, abs=0.05)


def test_says_when_it_ran_out_of_steps():
    x, _, _ = draw(linear)
    # With no noise there is always more to gain.
    fitted = Networks().fit(KEY, x, np.sin(3 * x[:, 0]) * x[:, 1])
    assert not fitted.converged and fitted.steps == 6000


@pytest.mark.parametrize("x64", [False, True])
def test_lowers_for_accelerators(x64):
    with jax.enable_x64(x64):
        dtype = np.float64 if x64 else np.float32
        x, y = jax.ShapeDtypeStruct((50, 2), dtype), jax.ShapeDtypeStruct((50,), dtype)
        means = jax.jit(lambda key, x, y: Networks().fit(key, x, y).members(x).mean)
        exported = jax.export.export(means, platforms=["cuda", "tpu"])(KEY, x, y)
    (result,) = exported.out_avals
    assert (result.shape, result.dtype) == ((50, 10), dtype)
    lines = exported.mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    "setting",
    [
        {"members": 0},
        {"width": 2.5},
        {"max_steps": -1},
        {"ramps": -1},
        {"learning_rate": np.nan},
    ],
)
@pytest.mark.quick
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Networks(**setting)


def test_too_few_rows_are_refused():
    with pytest.raises(ValueError, match="at least 10"):
        Networks().fit(KEY, np.arange(9.0), np.arange(9.0))
