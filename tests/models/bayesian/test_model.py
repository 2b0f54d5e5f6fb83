import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.diagnostics import split_gelman_rubin
from scipy import special, stats

from questjax.models.bayesian import model as bayesian
from questjax.models.bayesian.bumps import place_bumps
from questjax.models.bayesian.chains import WHITE, nuts, split_r_hat
from questjax.models.bayesian.model import Bayesian, FittedBayesian, _r_hat

# Every fit has this many rows and one of these settings, so that each is compiled once.
ROWS = 600
NUTS = Bayesian(components=2, warmup=80, draws=200, members=30)
SVI = Bayesian(method="svi")
KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.uniform(-2, 2, 3 * ROWS), RANDOM.normal(size=3 * ROWS)
BRANCHES = np.sin(2 * X)[:, None] + [-1, 1]
Y = BRANCHES[np.arange(3 * ROWS), RANDOM.integers(2, size=3 * ROWS)] + 0.25 * NOISE
TRAIN, TEST = slice(ROWS), slice(ROWS, None)


def held_out_log_density(fitted, y):
    p = fitted.members(X[TEST])
    each = stats.norm.logpdf(y[TEST, None, None], p.loc, p.scale)
    return special.logsumexp(each, b=np.asarray(p.weights) / p.batch_shape[1], axis=(1, 2)).mean()


@pytest.mark.parametrize("model", [NUTS, SVI], ids=["nuts", "svi"])
def test_learns_two_curved_branches(model, caplog):
    fitted = model.fit(KEY, X[TRAIN], Y[TRAIN])
    true = np.log(stats.norm.pdf(Y[TEST, None], BRANCHES[TEST], 0.25).mean(1)).mean()
    # The best single normal is 0.75 short.
    assert held_out_log_density(fitted, Y) > true - 0.1
    assert fitted.members(X[:7]).batch_shape == (7, model.members)
    assert fitted.divergences == 0
    assert 0.95 < fitted.r_hat < 1.1 and fitted.converged
    assert not caplog.records


@pytest.mark.quick
def test_learns_skew():
    noise = stats.skewnorm(8)
    y = X + noise.rvs(3 * ROWS, random_state=0)
    best_normal = stats.norm(noise.mean(), noise.std()).logpdf((y - X)[TEST]).mean()
    assert held_out_log_density(NUTS.fit(KEY, X[TRAIN], y[TRAIN]), y) > best_normal


def test_r_hat_ignores_switched_labels_but_not_another_shape():
    def r_hat(weights, loc):
        """Of a chain at the given mixture, and one at 0.8 N(−1, 0.2²) + 0.2 N(4, 0.2²)."""
        jitter = np.exp(0.02 * np.random.default_rng(0).normal(size=(3, 1, 400, 2)))
        chains = [[[0.8, 0.2], weights], [[-1, 4], loc], [[0.2, 0.2]] * 2]
        components = tuple(np.repeat(chains, 200, axis=1)[:, None] * jitter)
        return jax.jit(_r_hat, static_argnums=1)(components, 2)

    assert r_hat([0.2, 0.8], [4, -1]) < 1.02
    assert r_hat([0.8, 0.2], [1, -4]) > 2  # with the same mean and variance


def test_chains_on_different_peaks_are_reported(caplog):
    """Two components can share four branches in many ways, so most keys' chains disagree."""
    y = np.random.default_rng(1).integers(4, size=ROWS) + 0.02 * NOISE[TRAIN]
    r_hats = [float(NUTS.fit(key, X[TRAIN], y).r_hat) for key in jax.random.split(KEY, 6)]
    reported = [re.search(r"R-hat ([\d.]+)", m)[1] for m in caplog.messages if "disagree" in m]
    assert reported and reported == [f"{r_hat:.2f}" for r_hat in r_hats if r_hat > 1.1]


@pytest.mark.parametrize(
    ("r_hat", "divergences", "expected"),
    [(1.05, 4, []), (np.nan, 0, ["R-hat nan"]), (1.0, 5, ["5 of the Bayesian model's 400 draws"])],
)
def test_a_few_divergences_pass_and_more_are_reported(
    r_hat, divergences, expected, caplog, monkeypatch
):
    fitted = FittedBayesian(None, None, None, None, divergences, r_hat)
    monkeypatch.setattr(bayesian, "_fit", lambda *_, model: fitted)
    NUTS.fit(KEY, X[TRAIN], Y[TRAIN])
    for record, text in zip(caplog.records, expected, strict=True):
        assert record.levelname == "WARNING" and text in record.message


def test_divergences_are_counted():
    def cliff():
        white = numpyro.sample(WHITE, dist.Normal())
        numpyro.factor("cliff", -1e9 * (white > 0))

    white, divergences = jax.jit(lambda key: nuts(key, cliff, -1.0, 20, 200))(KEY)
    assert white.max() < 0
    assert 10 < divergences < 200


def test_a_new_mask_compiles_nothing_and_hides_its_rows(caplog):
    mask = X[TRAIN] < 0
    whole = NUTS.fit(KEY, X[TRAIN], Y[TRAIN], np.ones(ROWS, bool)).members(np.array([-1.0, 1.5]))
    with jax.log_compiles():
        half = NUTS.fit(KEY, X[TRAIN], Y[TRAIN], mask)
    assert not caplog.records
    spoilt = NUTS.fit(KEY, np.where(mask, X[TRAIN], 9), np.where(mask, Y[TRAIN], np.nan), mask)
    assert_array_equal(half.coefficients, spoilt.coefficients)
    doubt = half.members(np.array([-1.0, 1.5])).mean.std(1)
    assert doubt[1] > 3 * max(doubt[0], whole.mean.std(1)[1])


def test_units_do_not_matter():
    plain = SVI.fit(KEY, X[TRAIN], Y[TRAIN]).members(X[:7])
    other = SVI.fit(KEY, 1e9 + 1e3 * X[TRAIN], 1e-5 * Y[TRAIN]).members(1e9 + 1e3 * X[:7])
    assert_allclose(1e5 * other.mean, plain.mean, atol=0.02)


def test_whole_numbers_get_no_spikes():
    members = SVI.fit(KEY, X[TRAIN], np.round(NOISE[TRAIN])).members(X[:7])
    assert members.scale.min() >= 0.999 / 12**0.5


def test_bumps_on_an_input_with_few_values_are_not_needles():
    x = np.tile(np.float32([-1.1, 0.3, 0.8]), 20)[:, None]
    bumps = jax.jit(place_bumps, static_argnums=2)(x, np.ones(60, bool), 8)
    assert_allclose(np.unique(np.round(bumps.squared_widths, 3)), [0.5**2, 1.4**2], rtol=1e-3)


@pytest.mark.quick
def test_split_r_hat_is_numpyros():
    values = np.random.default_rng(1).normal(size=(3, 21)).cumsum(1)
    assert_allclose(jax.jit(split_r_hat)(values), split_gelman_rubin(values), rtol=1e-5)


@pytest.mark.parametrize("model", [NUTS, SVI], ids=["nuts", "svi"])
def test_lowers_for_accelerators(model):
    predict = jax.jit(lambda key, x, y: model.fit(key, x, y).members(x).loc)
    exported = jax.export.export(predict, platforms=["cuda", "tpu"])(KEY, X[TRAIN], Y[TRAIN])
    assert exported.out_avals[0].shape == (ROWS, model.members, model.components)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_members_have_the_datas_precision_in_x64_mode(dtype):
    with jax.enable_x64(True):
        data = X[TRAIN].astype(dtype), Y[TRAIN].astype(dtype)
        loc = jax.eval_shape(lambda x, y: NUTS.fit(KEY, x, y).members(x).loc, *data)
    assert loc.dtype == dtype


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="x and y have 5 rows"):
        NUTS.fit(KEY, X[:5], Y[:5])
    for setting in [{"members": 0}, {"members": 801}, {"draws": 3}, {"method": "gibbs"}]:
        with pytest.raises(ValueError, match=next(iter(setting))):
            Bayesian(**setting)
