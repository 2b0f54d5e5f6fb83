import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

SCRIPT = Path(__file__).parents[2] / "experiments" / "joint_regions.py"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPT))


def members(x):
    """Components at ±1 along the first target: variances of 2 and 1 in all, and no correlation."""
    loc = np.broadcast_to([[-1.0, 0.0], [1.0, 0.0]], (len(x), 3, 2, 2))
    weights = dist.Categorical(np.full((len(x), 3, 2), 0.5))
    return dist.MixtureSameFamily(weights, dist.MultivariateNormal(loc, np.eye(2)))


def test_every_table_loads_with_two_targets(script):
    for name in script["TABLES"]:
        x, y = script["load"](name)
        assert y.shape == (len(x), 2) and np.isfinite(y).all()


@pytest.mark.parametrize(
    ("shape", "area"),
    [("ellipses", np.pi * stats.chi2.ppf(0.9, 2)), ("boxes", 4 * stats.chi2.ppf(0.9**0.5, 1))],
)
def test_the_baselines_find_their_best_shape(script, shape, area):
    x, (y, new_y) = (
        np.zeros((4000, 1)),
        np.random.default_rng(0).normal(0, [2**0.5, 1], (2, 4000, 2)),
    )
    fits = [(np.zeros(4000, bool), SimpleNamespace(members=members))]
    covered, areas = script[shape](fits, x, y, x, new_y)
    assert covered.mean() == pytest.approx(0.9, abs=0.02)
    np.testing.assert_allclose(areas, 2**0.5 * area, rtol=0.05)
