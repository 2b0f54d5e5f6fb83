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


def test_a_chain_that_has_not_mixed_is_a_warning():
    draws = {"fine": chains(0, 1)[:, 0], "stuck": np.cumsum(chains(0, 1))}
    with pytest.warns(UserWarning, match="the draws of stuck are worth fewer"):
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
        ({"w": np.full((100, 2), np.nan)}, {}, r"w\[0\]: draws hold NaN"),
        ({"mu": np.ones(100)}, {"bounds": {"nu": (0, 1)}}, "names that draws lack"),
        ({"mu": np.ones(100)}, {"bounds": (0, 1)}, "bounds must map"),
        ({"mu": np.ones(100)}, {"bounds": {"mu": (2, 3)}}, "mu: draws must lie within"),
    ],
)
def test_bad_input_is_named(draws, options, message):
    with pytest.raises(ValueError, match=message):
        qj.summary(draws, **options)
