import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import steps
from numpy.testing import assert_allclose

import questjax as qj
from questjax.measures.orderings import ALPHAS, _support_volume

pytestmark = pytest.mark.quick

MASSES = steps.random_masses(0)


def test_rearrangement_is_the_sorted_density():
    volume, height = qj.decreasing_rearrangement(steps.density(MASSES))
    heights = -np.sort(-MASSES) * steps.CELLS
    # Where a region ends with a cell, the heights on both sides are right.
    before, after = (
        np.take_along_axis(heights, np.clip(volume * steps.CELLS + slack, 0, 11).astype(int), -1)
        for slack in (-1e-3, 1e-3)
    )
    assert np.all((height <= before * 1.001) & (height >= after * 0.999))
    assert_allclose(steps.lorenz(MASSES, 1 - volume) - ALPHAS, 0, atol=1e-4)


def test_order_agrees_with_majorisation():
    others = steps.random_masses(1)
    lead = (np.sort(others).cumsum(-1) - np.sort(MASSES).cumsum(-1))[:, :-1]
    order = qj.levelling_order(steps.density(MASSES), steps.density(others))
    assert np.all(np.sum(order, axis=0) == 1)
    for verdict, expected in [
        (order.less, lead.min(-1) > 0),
        (order.greater, lead.max(-1) < 0),
        (order.incomparable, (lead.min(-1) < -0.003) & (lead.max(-1) > 0.003)),
    ]:
        assert expected.any() and verdict[expected].all()


def test_tolerance_and_alpha_options():
    p, wider = steps.density(MASSES), steps.density(MASSES, 1.01 / steps.CELLS)
    assert qj.levelling_order(p, wider).less.all()
    assert qj.spread_equivalent(p, wider, tolerance=0.02).all()
    # These two differ only in their last fifth of mass.
    p, other = steps.density([0.8, 0.2]), steps.density([0.8, 0.1, 0.1])
    assert not qj.spread_equivalent(p, other).any()
    assert qj.spread_equivalent(p, other, alpha=0.2 + 0.8 * ALPHAS).all()


def test_under_jit_and_vmap_a_bad_row_spoils_no_other():
    other = qj.GridDensity([0, 2], [1, 0])

    def compare(width):
        p = qj.GridDensity(jnp.array([0, width]), jnp.array([0.0, 1]))
        return qj.levelling_order(p, other, alpha=0.5), qj.gini(p)

    order, gini = jax.jit(jax.vmap(compare))(jnp.array([1, 3, 2, jnp.nan]))
    assert np.array_equal(order, np.diag([True, True, True, False]))
    assert_allclose(gini, [1 / 3, 1 / 3, 1 / 3, np.nan], rtol=1e-3)


def test_gini_and_lorenz_curve_ignore_place_and_units():
    far = steps.density(MASSES, 0.5, start=1.7e9)
    assert_allclose(qj.gini(far), steps.gini(MASSES), atol=1e-3)
    share, mass = map(np.asarray, qj.lorenz_curve(far, ALPHAS))
    assert_allclose(steps.lorenz(MASSES, share) - mass, 0, atol=1e-3)


def test_gini_on_a_given_support():
    p = steps.density(np.ones(steps.CELLS))
    assert_allclose(qj.gini(p), 0, atol=1e-4)
    assert_allclose(qj.gini(p, support_volume=4), 0.75, atol=1e-4)
    assert np.isnan(qj.gini(p, support_volume=0.5)).all()


def test_gini_of_a_discrete_distribution():
    assert_allclose(qj.gini(dist.Categorical(jnp.array(MASSES))), steps.gini(MASSES), atol=1e-4)


def test_support_volumes():
    halves, boxes = dist.Categorical(jnp.ones(2) / 2), dist.Uniform(jnp.array([0, 3.0]), 5.0)
    for p, expected in [
        (boxes, [5, 2]),
        (boxes.to_event(1), 10),
        (dist.MixtureSameFamily(halves, dist.Beta(jnp.ones(2), 2.0)), 1),
        (qj.predictive(boxes), 5),
        (dist.TruncatedNormal(jnp.zeros(2), low=-1.0, high=2.0), [3, 3]),
        (dist.Binomial(4, 0.5), 5),
        (dist.Bernoulli(0.5), 2),
    ]:
        assert _support_volume(p, None).tolist() == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: qj.gini(dist.Normal()), "support_volume"),
        (lambda p: qj.gini(dist.Exponential()), "support_volume"),
        (lambda p: qj.gini(p, support_volume=-1), "support_volume"),
        (lambda p: qj.gini(p, support_volume=[1, 2]), "support_volume"),
        (lambda p: qj.gini([0.5, 0.5]), "p must"),
        (lambda p: qj.lorenz_curve(dist.Bernoulli(0.5)), "continuous"),
        (lambda p: qj.decreasing_rearrangement(p, 1.5), "alpha"),
        (lambda p: qj.levelling_order(p, p, alpha=[]), "alpha"),
        (lambda p: qj.levelling_order(p, p, tolerance=-1), "tolerance"),
        (lambda p: qj.levelling_order(p, 3), "other"),
        (lambda p: qj.levelling_order(p, dist.Poisson(1.0)), "discrete"),
        (lambda p: qj.levelling_order(p, dist.Normal(jnp.zeros(5))), "broadcast"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(steps.density(MASSES))
