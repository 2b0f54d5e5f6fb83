import jax
import numpy as np
import pytest

from questjax.draws.line.sorting import sort_rows


@pytest.mark.parametrize(
    "shape, dtype",
    [((9, 1), "float32"), ((9, 37), "float32"), ((8, 16), "float64"), ((2, 37), "float64")],
)
def test_agrees_with_numpy(shape, dtype):
    values = np.random.default_rng(0).standard_cauchy(shape).round(1).astype(dtype)
    values[0, 0], values[1, -1] = np.inf, -np.inf
    with jax.enable_x64(dtype == "float64"):
        np.testing.assert_array_equal(jax.jit(sort_rows)(values), np.sort(values))
