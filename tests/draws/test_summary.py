import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import HMC, MCMC
from scipy import signal, stats

import questjax as qj

with warnings.catch_warnings(action="ignore"):  # ArviZ announces its next version
    import arviz

Z = stats.norm.isf(0.05)
COUNT = 4000


def chains(correlation, count):
    """Columns that are each a stationary AR(1) series of standard normals."""
    noise = np.random.default_rng(0).normal(size=(COUNT + 1000, count))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[1000:]


def test_each_kind_of_scalar_gets_its_mode_and_pieces():
    rng = np.random.default_rng(0)
    draws = {
        "tau": rng.exponential(size=COUNT),
        "w": 1.7e9 + rng.choice([-8, 8], (COUNT, 2), p=[0.4, 0.6]) + rng.normal(size=(COUNT, 2)),
        "count": rng.poisson(2.5, COUNT),
        "paid": np.where(rng.uniform(size=COUNT) < 0.6, 0.1, rng.normal(10, size=COUNT)),
        "fixed": np.full(COUNT, 2.5),
    }
    table = qj.summary(draws, 0.1, bounds={"tau": (0, None)})
    assert list(table.index) == ["tau", "w[0]", "w[1]", "count", "paid", "fixed"]
    assert_allclose(table["mode"], [0, 1.7e9 + 8, 1.7e9 + 8, 2, 0.1, 2.5], rtol=0, atol=0.3)
    assert (
        list(map(len, table["region"])) == list(map(len, table["end_errors"])) == [1, 2, 2, 1, 2, 1]
    )
    assert table["region"]["tau"][0][0] == 0 and table["region"]["count"] == [(0, 5)]
    exact = [np.log(10), 4 * Z, 4 * Z, 6, 2 * stats.norm.isf(0.125), 0]
    assert (np.abs(table["volume"] - exact) <= 3 * table["volume_error"]).all()
    assert table["end_errors"]["paid"][0] == table["end_errors"]["fixed"][0] == (0, 0)


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_two_standard_errors_cover_the_truth_and_are_not_inflated(correlation):
    table = qj.summary(chains(correlation, 100), 0.1)
    found = np.column_stack([table["volume"], [pieces[0] for pieces in table["region"]]])
    errors = np.column_stack([table["volume_error"], [pairs[0] for pairs in table["end_errors"]]])
    assert ((np.abs(found - [2 * Z, -Z, Z]) < 2 * errors).sum(0) >= 88).all()
    assert (errors.mean(0) < 1.3 * found.std(0)).all()


def ratios(table, truth=(2 * Z, -Z, Z)):
    """The median error that is claimed for the volume and the ends, over the real one."""
    found = np.column_stack([table["volume"], [(a[0][0], a[-1][1]) for a in table["region"]]])
    errors = [(pairs[0][0], pairs[-1][1]) for pairs in table["end_errors"]]
    real = np.sqrt(np.mean((found - truth) ** 2, 0))
    return np.median(np.column_stack([table["volume_error"], errors]), 0) / real


@pytest.mark.filterwarnings("ignore:the chains of")
@pytest.mark.parametrize("walkers, correlation", [(1, 0.997), (40, 0.98)])
def test_errors_allow_for_slow_and_interleaved_chains(walkers, correlation):
    steps = chains(correlation, 25 * walkers)[: COUNT // walkers]
    assert_allclose(np.log2(ratios(qj.summary(steps.reshape(COUNT, 25)))), 0, atol=0.8)


@pytest.mark.filterwarnings("ignore:the chains of")
@pytest.mark.parametrize("loc, scale", [([-1, 1], 1), ([0, 0, 3, 0], 1), ([0, 0], [1, 2])])
@pytest.mark.quick
def test_errors_are_as_large_as_stuck_chains_disagree(loc, scale):
    draws = np.random.default_rng(0).normal(loc, scale, (COUNT // len(loc), len(loc)))
    table = qj.summary({"one after another": draws.T.ravel(), "interleaved": draws.ravel()})
    alone = 2 * Z * np.broadcast_to(scale, len(loc))
    apart = np.sqrt(np.mean((alone - table["volume"].mean()) ** 2) / (len(loc) - 1))
    assert table["volume_error"].between(apart / 2, 3 * apart).all()
    assert (table["ess"] < 100).all()


@pytest.mark.parametrize("sampler", ["importance", "nested"])
def test_weighted_draws_have_their_errors(sampler):
    rng, rows = np.random.default_rng(0), []
    for _ in range(25):
        draws = rng.normal(2, 3, COUNT)
        weights = stats.norm.pdf(draws) / stats.norm.pdf(draws, 2, 3)
        if sampler == "nested":
            draws = 1e3 * np.exp(-rng.exponential(size=COUNT).cumsum() / 250)
            weights = np.exp(-np.arange(COUNT) / 250) * stats.norm.pdf(draws)
            draws *= rng.choice([-1, 1], COUNT)
        rows.append(qj.summary(draws, weights=weights))
    table = pd.concat(rows)
    assert_allclose(table["volume"].mean(), 2 * Z, rtol=0.02)
    assert_allclose(np.log2(ratios(table)), 0, atol=0.8)


@pytest.mark.quick
def test_a_scalar_that_is_not_finite_has_a_row_of_nan():
    good = chains(0, 1)[:, 0]
    table = qj.summary({"a": np.nan * good, "draw": good, "c": np.where(good > 2, np.inf, good)})
    assert_allclose(table["volume"], [np.nan, 2 * Z, np.nan], rtol=0.05)


def test_a_chain_that_has_not_mixed_is_a_warning():
    draws = {"fine": chains(0, 1)[:, 0], "stuck": np.cumsum(chains(0, 1))}
    with pytest.warns(UserWarning, match="the chains of stuck have hardly mixed"):
        qj.summary(draws)


def test_every_container_gives_the_same_table():
    kernel = HMC(
        potential_fn=lambda at: at["mu"] ** 2 / 2 + (at["w"] ** 2).sum() / 8, trajectory_length=1.5
    )
    mcmc = MCMC(
        kernel,
        num_warmup=200,
        num_samples=COUNT // 2,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), init_params={"mu": np.zeros(2), "w": np.zeros((2, 2))})
    table = qj.summary(mcmc)
    assert list(table.index) == ["mu", "w[0]", "w[1]"]
    assert_allclose(table["volume"], 2 * Z * np.array([1, 2, 2]), rtol=0.1)

    grouped = jax.device_get(mcmc.get_samples(group_by_chain=True))
    # ArviZ 1 has a tree of data in place of its own class.
    data = (getattr(arviz, "convert_to_inference_data", None) or arviz.convert_to_datatree)(grouped)
    columns = {"chain": np.repeat([0, 1], COUNT // 2), "draw": np.tile(np.arange(COUNT // 2), 2)}
    columns |= {"mu": grouped["mu"].ravel()} | {
        f"w[{i}]": grouped["w"][..., i].ravel() for i in (0, 1)
    }
    for other in (
        qj.summary(mcmc.get_samples()),
        qj.summary(grouped, axis=(0, 1)),
        qj.summary(data),
        qj.summary(data.posterior),
        qj.summary(arviz.extract(data)),
        qj.summary(pl.DataFrame(columns)),
        qj.summary(pd.DataFrame(columns).sort_values(["draw", "chain"])),
    ):
        pd.testing.assert_frame_equal(other, table)


@pytest.mark.parametrize(
    "draws, options, message",
    [
        ({"mu": np.ones((4, 1000))}, {}, "axis="),
        ({"mu": np.ones(100), "w": np.full((100, 2), np.nan)}, {"alpha": [0.1, 0.5]}, "one number"),
        ({"mu": np.ones(100)}, {"weights": np.ones(99)}, "weights need one entry"),
        ({"mu": np.ones(100)}, {"bounds": {"nu": (0, 1)}}, "names that draws lack"),
        ({"mu": np.ones(100)}, {"bounds": (0, 1)}, "bounds must map"),
        ({"mu": np.ones(100)}, {"bounds": {"mu": (2, 3)}}, "mu: draws must lie within"),
    ],
)
def test_bad_input_is_named(draws, options, message):
    with pytest.raises(ValueError, match=message):
        qj.summary(draws, **options)
