"""Derivatives, against closed forms and finite differences of the SciPy reference."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from numpy.testing import assert_allclose
from own import OwnLogistic
from reference import Reference
from scipy import stats

import questjax as qj

POINT = np.array([0.4, 0.0, 2.0, 0.5, 1.0])


def mixture(point):
    return qj.GaussianMixture(jnp.stack([point[0], 1 - point[0]]), point[1:3], point[3:])


def slow_mixture(point):
    return Reference.of_normals([point[0], 1 - point[0]], point[1:3], point[3:])


def differences(function, point, step):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]) / (2 * step)


def assert_close(got, wanted, share):
    assert_allclose(got, wanted, atol=share * np.abs(wanted).max())


def test_volumes_of_a_mixture():
    def fast(point):
        p = mixture(point)
        return jnp.stack([qj.hdr(p, 0.1).volume, qj.integrated_volume(p)])

    def slow(point):
        p = slow_mixture(point)
        return np.array([p.volume(0.1), p.integrated()])

    assert_close(jax.jacrev(fast)(POINT).T, differences(slow, POINT, 1e-3), 3e-3)


def test_moving_edges_plateaus_and_poles():
    def fast(point):
        parts = [dist.Uniform(point[0], point[1]), dist.Gamma(point[2], point[3])]
        weights = dist.Categorical(jnp.array([0.5, 0.5]))
        p = dist.MixtureGeneral(weights, parts, support=dist.constraints.real)
        return qj.alpha_volume(p, jnp.array([0.05, 0.4]))

    def slow(point):
        parts = stats.uniform(point[0], point[1] - point[0]), stats.gamma(point[2], 0, 1 / point[3])
        return Reference(*parts).volume([0.05, 0.4])

    point = np.array([-4.0, -1.0, 0.6, 1.5])
    assert_close(jax.jacrev(fast)(point).T, differences(slow, point, 1e-3), 5e-3)


@pytest.mark.parametrize("divergence", ["tv", "hellinger"])
def test_total_uncertainty(divergence):
    def fast(point):
        return qj.total_uncertainty(
            dist.Normal(*point[5:]), mixture(point[:5]), 0.1, divergence=divergence
        )

    def slow(point):
        return reference.total(
            Reference(stats.norm(*point[5:])), slow_mixture(point[:5]), 0.1, divergence
        )

    point = np.r_[POINT, 0.3, 0.8]
    assert_close(jax.grad(fast)(point), differences(slow, point, 2e-2), 1e-2)


def test_integrated_total_uncertainty():
    def fast(point):
        return qj.integrated_total_uncertainty(dist.Normal(0.0, point[0]), dist.Normal(*point[1:]))

    def slow(point):
        return reference.integrated_total(
            Reference(stats.norm(0, point[0])), Reference(stats.norm(*point[1:]))
        )

    point = np.array([1.0, 0.7, 1.3])
    assert_close(jax.grad(fast)(point), differences(slow, point, 5e-2), 3e-2)


def test_integrated_total_when_the_regions_part_as_a_lower_peak_drops_out():
    def parts(weight):
        return ([weight, 0.4], [-1.28, 0.63], [1.03, 0.64]), (
            [0.6, 0.4],
            [-1.09, 0.55],
            [0.54, 1.3],
        )

    def fast(point):
        pair = (qj.GaussianMixture(*map(jnp.array, each)) for each in parts(point[0]))
        return qj.integrated_total_uncertainty(*pair)

    def slow(point):
        return reference.integrated_total(*(Reference.of_normals(*e) for e in parts(point[0])))

    point = np.array([0.6])
    assert_close(jax.grad(fast)(point), differences(slow, point, 2e-3), 3e-2)


def normals_and_a_truth(unit):
    rng = np.random.default_rng(0)
    loc, scale = rng.normal(0, 0.3, 6), rng.uniform(0.7, 1.3, 6)
    return dist.Normal(unit * loc, unit * scale), dist.Normal(0.0, unit)


def bounded_members_alone(unit):
    return dist.Pareto(unit * np.array([1.0, 1.1, 1.3]), np.array([4.0, 5.0, 3.6])), None


@pytest.mark.parametrize("densities", [normals_and_a_truth, bounded_members_alone])
def test_all_twelve_scale_as_their_units_say(densities):
    def measures(unit):
        return jnp.array(qj.uncertainty(*densities(unit)))

    values, slopes = jax.jvp(measures, (1.0,), (1.0,))
    wanted = np.array([2, 0, 1, 1])[:, None] * values + np.array(
        [[0] * 3, [1, 0, 1], [0] * 3, [0] * 3]
    )
    assert_allclose(slopes, wanted, rtol=2e-2, atol=2e-3)


def test_per_row_gradients_on_a_grid():
    y = np.linspace(-9, 9, 401)

    def volume(scale):
        return qj.alpha_volume(qj.GridDensity(y, jnp.exp(-((y / scale) ** 2) / 2)), 0.1)

    got = jax.vmap(jax.grad(volume))(jnp.array([0.8, 1.5]))
    assert_allclose(got, 2 * stats.norm.isf(0.05), rtol=2e-3)


def test_what_has_no_derivative_says_so():
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda loc: qj.mode(dist.Normal(loc, 1.0)))(0.0)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda place: qj.mode(dist.Delta(place)))(0.0)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda y: qj.hdr_level(dist.Normal(0.0, 1.0), y))(0.5)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda alpha: qj.alpha_volume(dist.Normal(), alpha))(0.5)
    with pytest.raises(ValueError, match="no derivative in its draws"):
        jax.grad(lambda draws: qj.JointKernelDensity(draws).mean[0])(np.eye(50, 2))
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.hessian(lambda scale: qj.alpha_volume(dist.Normal(0.0, scale), 0.1))(1.0)


def test_a_weight_at_or_near_zero():
    """The light component lies far out, or is a needle within the region."""
    truth = [1.0], [1.0], [2.0]
    rows = np.array([(0, -9, 1), (1e-20, -9, 1), (1e-7, -9, 1), (0, 0.2, 0.05)])

    def fast(weight, loc, scale):
        parts = ([weight, 0.4, 0.6], [loc, 0, 3], [scale, 1, 1])
        p = qj.GaussianMixture(*map(jnp.array, parts))
        total = qj.total_uncertainty(p, qj.GaussianMixture(*truth), 0.1)
        return jnp.stack([qj.alpha_volume(p, 0.1), total, qj.integrated_volume(p)])

    def slow(weight, loc, scale):
        """On one grid for both weights, so that its error cancels."""
        y, step = np.linspace(-18, 14, 2_000_001, retstep=True)
        p = stats.norm.pdf(y[:, None], [loc, 0, 3], [scale, 1, 1]) @ [weight, 0.4, 0.6]
        p, q = (d / d.sum() for d in (p, stats.norm.pdf(y, 1, 2)))
        outside = [np.cumsum(np.sort(d)) for d in (p, q)]
        volume = step * np.interp(0.1, outside[0], np.arange(len(y))[::-1])
        a, b = (d > np.interp(0.1, c, np.sort(d)) for d, c in zip((p, q), outside, strict=True))
        return np.array([volume, volume * 0.9 / np.minimum(p, q)[a & b].sum()])

    got = jax.jit(jax.vmap(jax.jacfwd(fast)))(*rows.T)
    for row, slopes in zip(rows[2:], got[2:], strict=True):
        assert_close(slopes[:2], (slow(1e-3, *row[1:]) - slow(0, *row[1:])) / 1e-3, 2e-2)
    assert_allclose(got[:2, :2], [got[2, :2]] * 2, rtol=1e-2)
    # The integrated volume changes by the mean volume of the regions that reach the new mass.
    areas = [
        Reference.of_normals([w, 0.4, 0.6], [-9, 0, 3], [1] * 3).integrated() for w in (5e-8, 15e-8)
    ]
    assert_allclose(got[2, 2], np.diff(areas) / 1e-7, rtol=2e-2)


@pytest.mark.parametrize(
    ("family", "law", "divergence"),
    [(dist.Normal, stats.norm, "tv"), (dist.Logistic, stats.logistic, "hellinger")],
)
def test_both_totals_in_the_plane(family, law, divergence):
    """The point is the predictive's centre and the truth's scale. The penalty's cap is 20."""

    def fast(point):
        pair = family(jnp.zeros(2), point[2]).to_event(1), family(point[:2], 0.6).to_event(1)
        settings = {"divergence": divergence, "max_penalty": 20.0}
        local = qj.total_uncertainty(*pair, jnp.array([0.1, 0.5]), **settings)
        return jnp.append(local, qj.integrated_total_uncertainty(*pair, **settings))

    def slow(point):
        axis, step = np.linspace(-6.01, 7, 700, retstep=True)
        p = np.outer(*law.pdf(axis, [[0], [0.003]], point[2])).ravel() * step**2
        q = np.outer(*law.pdf(axis, point[:2, None], 0.6)).ravel() * step**2
        # A cell joins a region when that holds as much as all the cells at least as high.
        held = [np.cumsum(-np.sort(-mass)) for mass in (p, q)]
        joins = np.maximum(held[0][np.argsort(np.argsort(-p))], held[1][np.argsort(np.argsort(-q))])
        affinity = np.minimum(p, q) if divergence == "tv" else np.sqrt(p * q)
        order, mass = np.argsort(joins), np.r_[0.9, 0.5, np.arange(0.5, 20_000) / 20_000]
        shared = np.interp(mass, joins[order], np.cumsum(affinity[order]), left=0)
        totals = np.interp(mass, held[0], np.arange(len(p))) / np.maximum(shared / mass, 1 / 20)
        return step**2 * np.r_[totals[:2], totals[2:].mean()]

    point = np.array([0.6, 0.25, 0.5])
    wanted = differences(slow, point, 2e-2).T
    for got, slopes in zip(jax.jit(jax.jacfwd(fast))(point), wanted, strict=True):
        assert_close(got, slopes, 7e-2)


def test_total_uncertainty_on_plateaus():
    """Uniform on (0, w) and on (½, 3/2) share (w − ½) / w, for w from 1 to 3/2."""

    def total(width):
        return qj.total_uncertainty(dist.Uniform(0.0, width), dist.Uniform(0.5, 1.5), 0.1)

    wanted = differences(lambda w: 0.9 * w[0] ** 2 / (w[0] - 0.5), np.array([1.2]), 1e-6)
    assert_close(jax.grad(total)(1.2), wanted, 1e-2)


def test_counts_have_a_derivative_of_the_local_total_but_not_of_the_integrated():
    def region(mass):
        highest = np.sort(mass)[::-1]
        inside = mass * (mass >= highest[np.searchsorted(np.cumsum(highest), 0.9)])
        return inside / inside.sum()

    def slow(rates):
        masses = stats.poisson.pmf(np.arange(100), rates[:, None])
        q = region(masses.mean(0))
        return np.divide(
            *np.mean([((p > 0).sum(), np.minimum(p, q).sum()) for p in map(region, masses)], 0)
        )

    rates = np.array([20.3, 22.6, 25.4])
    wanted = ["local.total", "variance", "integrated.total"]
    slopes = jax.jacfwd(lambda rates: qj.uncertainty(dist.Poisson(rates), measures=wanted))(rates)
    assert_close(slopes.local.total, differences(slow, rates, 1e-6), 1e-2)
    assert_allclose(slopes.variance.aleatoric, 1 / 3, rtol=1e-2)
    assert np.isnan(slopes.integrated.total).all()


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_nan_of_intervals_spoils_no_other_derivative(jacobian):
    slopes = jacobian(lambda point: qj.hdr(dist.Normal(*point), 0.1))(np.array([0.3, 2.0]))
    assert_close(slopes.volume, [0, 2 * stats.norm.isf(0.05)], 1e-3)
    assert np.isnan(slopes.intervals).all()


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    "measure",
    [
        lambda members: qj.uncertainty(members).entropy.total,
        lambda members: qj.alpha_volume(qj.predictive(members), 0.1),
        lambda members: qj.alpha_volume(qj.predictive(members).expand((3,)), 0.1),
        lambda members: qj.alpha_volume(qj.predictive(members.base_dist).to_event(1), 0.1),
        lambda members: qj.total_uncertainty(members, dist.Normal(np.ones(2)).to_event(1), 0.1),
    ],
    ids=["members", "mixture", "expanded", "product", "pair"],
)
def test_moving_bounds_of_several_densities_in_the_plane_are_refused(measure, transform):
    def loss(low):
        return measure(dist.TruncatedNormal(low=low).to_event(1)).sum()

    with pytest.raises(ValueError, match="bounds of a support"):
        jax.eval_shape(jax.grad(transform(loss)), np.eye(2))


def test_positive_vectors_scale_as_their_units_say():
    """Their bounds are fixed, so they have a derivative. Their lattices reach into thin tails."""

    def logs(unit):
        p = dist.TruncatedNormal(0.0, unit * np.ones(2), low=0.0).to_event(1)
        q = dist.Weibull(unit * np.array([1, 1.5]), 2.0).to_event(1)
        return jnp.log(qj.alpha_volume(q, 0.1)) + jnp.log(qj.total_uncertainty(p, q, 0.1))

    assert_allclose(jax.jit(jax.grad(logs))(1.0), 4, rtol=1e-2)


@pytest.mark.parametrize(
    ("measure", "slope"),
    [
        (lambda s: qj.integrated_volume(dist.Normal(0.0, s)), 2 * np.sqrt(2 / np.pi)),
        (lambda s: qj.alpha_volume(OwnLogistic(0.0, s), 0.5), 2 * np.log(3)),
        (
            lambda s: qj.alpha_volume(dist.MultivariateNormal(0.0, s * np.eye(2)), 0.1),
            np.pi * stats.chi2.isf(0.1, 2),
        ),
    ],
    ids=["an integral", "an own class", "the plane"],
)
def test_the_gradient_of_a_loss_that_is_mapped_over_rows(measure, slope):
    got = jax.jit(jax.grad(lambda scales: jax.vmap(measure)(scales).sum()))(np.array([0.5, 2.0]))
    assert_allclose(got, slope, rtol=3e-3)


def test_a_measure_in_one_branch_of_a_mapped_condition():
    def loss(scale):
        return jax.lax.cond(
            scale > 0, lambda s: qj.alpha_volume(dist.Normal(0, s), 0.1), abs, scale
        )

    got = jax.jit(jax.grad(lambda scales: jax.vmap(loss)(scales).sum()))(np.array([2.0, -1.0]))
    assert_allclose(got, [2 * stats.norm.isf(0.05), -1], rtol=1e-3)


def test_the_integrated_total_in_the_plane_has_no_derivative_under_a_high_cap():
    def total(shift):
        p, q = (dist.MultivariateNormal(a * jnp.ones(2), np.eye(2)) for a in (0.0, shift))
        return qj.integrated_total_uncertainty(p, q)

    value, slope = jax.jvp(total, (0.5,), (1.0,))
    assert np.isfinite(value) and np.isnan(slope)


def test_the_totals_with_no_truth():
    """The point is a factor on the members' centres, the first one's scale, and its weight."""
    loc = np.array([0.0, 0.6, -0.9])

    def fast(point):
        members = dist.Normal(point[0] * loc, jnp.array([point[1], 0.8, 1.3]))
        members = qj.Ensemble(members, jnp.array([point[2], 1, 1]))
        found = qj.uncertainty(members, measures=["local.total", "integrated.total"])
        return jnp.stack([found.local.total, found.integrated.total])

    def slow(point):
        laws = list(map(stats.norm, point[0] * loc, [point[1], 0.8, 1.3]))
        return np.array(reference.without_truth(laws, np.r_[point[2], 1, 1] / (2 + point[2])))

    point = np.array([1.0, 1.1, 0.7])
    for got, wanted in zip(jax.jacrev(fast)(point), differences(slow, point, 2e-2).T, strict=True):
        assert_close(got, wanted, 4e-2)


@pytest.mark.quick
def test_gradients_for_each_row_and_for_what_rows_share():
    def volume(scale, factor):
        return qj.alpha_volume(dist.Normal(0.0, scale * factor), 0.1)

    scale, width = np.linspace(1, 2, 150, dtype="float32"), 2 * stats.norm.isf(0.05)
    got = jax.jit(jax.vmap(jax.grad(volume, (0, 1)), (0, None)))(scale, 3.0)
    assert_allclose(got, [np.full(150, 3 * width), scale * width], rtol=1e-3)
