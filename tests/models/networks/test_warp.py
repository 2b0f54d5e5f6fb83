import jax
import numpy as np
import pytest
from scipy import stats

from questjax.models.networks.warp import candidate_warps

NORMAL = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
ALL = np.ones(1000, bool)
fit = jax.jit(lambda values, mask: candidate_warps(values, mask).best())


@pytest.mark.parametrize("values", [NORMAL, np.exp(NORMAL), -np.exp(NORMAL), np.sinh(2 * NORMAL)])
def test_skewed_and_heavy_tailed_columns_become_normal(values):
    warped = np.asarray(fit(values, ALL).forward(values))
    assert stats.kstest(warped, "norm").statistic < 0.03


def test_a_mildly_skewed_column_stays_straight():
    values = np.exp(0.15 * NORMAL)
    assert np.corrcoef(fit(values, ALL).forward(values), values)[0, 1] > 1 - 1e-6


def test_inverse_undoes_forward_and_gives_its_slope():
    values = np.exp(NORMAL)
    warp = fit(values, ALL)
    warped = warp.forward(values)
    restored, slope = warp.inverse(warped)
    np.testing.assert_allclose(restored, values, rtol=1e-4)
    np.testing.assert_allclose(slope[1:-1], np.gradient(values, warped)[1:-1], rtol=0.05)


@pytest.mark.parametrize("ones", [0, 1, 500])
def test_constant_and_rare_indicators_stay_moderate(ones):
    values = (np.arange(1000) < ones) * 1.0
    assert np.abs(fit(values, ALL).forward(values)).max() <= 8.001
