"""The code of docs/numpyro.md, checked by quadrature."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import questjax as qj

PAGE = Path(__file__).parents[2] / "docs" / "numpyro.md"


@pytest.fixture(scope="module")
def page():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


def assert_within_error(got, want):
    assert np.all(got.reliable)
    assert np.all(np.abs(got.log_volume - want) < 4 * got.standard_error)
    assert np.all(got.standard_error < 0.15)


def test_student_regression_at_new_inputs(page):
    draws, local = page["draws"], page["u"].local
    assert page["members"].batch_shape == (2, 2000)
    length = np.mean(2 * stats.t.isf(0.05, draws["df"]) * draws["scale"])
    assert_allclose(local.aleatoric, length, rtol=1e-3)
    assert local.epistemic[1] > 3 * local.epistemic[0]
    assert local.total[1] > local.total[0] > local.aleatoric[0]


def test_the_forecast(page):
    phi = page["phi"]["phi"]
    assert_allclose(page["forecast"].variance[-1], (1 - phi**24) / (1 - phi**2), rtol=0.07)


def test_student_regression_volume_against_a_grid(page):
    x, y, draws = page["x"], page["y"], page["draws"]
    edges = [np.linspace(draws[name].min(), draws[name].max(), 21) for name in draws]
    grid = dict(zip(draws, np.ix_(*((e[1:] + e[:-1]) / 2 for e in edges)), strict=True))
    intercept, slope, scale, df = (grid[name] for name in ("intercept", "slope", "scale", "df"))
    log_density = (
        stats.gamma.logpdf(df, 2, scale=10)
        - (intercept**2 + slope**2) / 50
        - scale**2 / 8
        + len(y) * stats.t.logpdf(0, df, scale=scale)
    )
    for at, value in zip(x, y, strict=True):
        log_density -= (df + 1) / 2 * np.log1p(((value - intercept - slope * at) / scale) ** 2 / df)
    cells = np.searchsorted(np.sort(special.softmax(log_density), None)[::-1].cumsum(), 0.9)
    got = qj.posterior_volume(jax.random.key(1), page["regression"], draws, 0.1, model_args=(x, y))
    assert_within_error(got, np.log(cells * np.prod([e[1] - e[0] for e in edges])))


def test_eight_schools_against_slices(page):
    # Given tau, the other nine coordinates are normal, so each slice of a region is an ellipsoid.
    sigma, effect, step = page["sigma"], page["effect"], 0.2
    tau = np.arange(step / 2, 150, step)
    design = np.concatenate([np.ones((len(tau), 8, 1)), tau[:, None, None] * np.eye(8)], 2)
    design /= sigma[:, None]
    precision = np.diag([1 / 25] + [1] * 8) + design.mT @ design
    pull = design.mT @ (effect / sigma)
    fit = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
    ridge, log_width = fit / 2 - np.log1p((tau / 5) ** 2), -np.linalg.slogdet(precision)[1] / 2
    squared_radius = 2 * np.maximum(ridge - ridge.max() + np.linspace(0, 30, 301)[:, None], 0)
    inside = stats.chi2.cdf(squared_radius, 9) @ special.softmax(ridge + log_width)
    volume = np.pi**4.5 / special.gamma(5.5) * squared_radius**4.5 @ np.exp(log_width) * step
    assert_within_error(page["local"], np.log(np.interp([0.9, 0.5], inside, volume)))
    assert_within_error(page["whole"], np.log(np.trapezoid(volume, inside)))
