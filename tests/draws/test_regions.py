"""Most tests share one number of draws, since each doubling costs a compilation."""

import jax
import numpy as np
import pytest
from compilations import compilations
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import questjax as qj

SHAPE = (200, 1000)
ALPHAS = np.array([0.01, 0.1, 0.5])
Z = stats.norm.isf(ALPHAS / 2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def regions(draws, alphas=ALPHAS, **options):
    found = qj.hdr_of_draws(np.broadcast_to(draws, SHAPE), alphas, **options)
    return jax.tree.map(np.asarray, found)


def weighted(draws, weights):
    return regions(draws, weights=np.broadcast_to(weights, SHAPE), skip_nan=True)


def pieces(region):
    return np.isfinite(region.intervals[..., 0]).sum(-1)


def error(volume, exact):
    return np.median(np.abs(volume / exact - 1), axis=0)


def held(region, draws):
    """The share of each row's draws in each of its regions."""
    low, high = np.moveaxis(region.intervals, -1, 0)[..., None]
    draws = draws[:, None, None]
    return ((low <= draws) & (draws <= high)).any(-2).mean(-1)


def shortest(draws, alpha):
    """The length of the shortest interval that holds 1 − alpha of each row's draws."""
    ordered, inside = np.sort(draws), int((1 - alpha) * draws.shape[-1])
    return (ordered[:, inside:] - ordered[:, :-inside]).min(-1)


def shortest_exact(law, alpha):
    def length(below):
        return law.isf(alpha - below) - law.ppf(below)

    options = {"xatol": 1e-12}
    return optimize.minimize_scalar(length, bounds=(0, alpha), options=options).fun


@pytest.mark.parametrize(
    "law",
    [stats.norm(), stats.expon(), stats.cauchy(), stats.lognorm(2), stats.gamma(0.5)],
    ids=lambda law: law.dist.name,
)
def test_one_peak_is_one_piece_and_as_accurate_as_the_shortest_interval(law, rng):
    draws = law.rvs(SHAPE, random_state=rng).astype(np.float32)
    found = regions(draws)
    exact = np.array([shortest_exact(law, alpha) for alpha in ALPHAS])
    rival = np.stack([shortest(draws, alpha) for alpha in ALPHAS], -1)
    assert (error(found.volume, exact) < 1.25 * error(rival, exact)).all()
    assert (pieces(found) == 1).mean() > 0.97
    assert (np.nanmin(found.intervals, (1, 2, 3)) >= draws.min(-1)).all()
    assert (np.nanmax(found.intervals, (1, 2, 3)) <= draws.max(-1)).all()
    ends = law.cdf(found.intervals.astype(float))
    assert_allclose(np.nansum(np.diff(ends), (-1, -2)).mean(0), 1 - ALPHAS, atol=0.01)


def test_a_flat_density_gives_one_interval_as_long_as_the_volume(rng):
    found = regions(rng.uniform(size=SHAPE))
    assert (error(found.volume, 1 - ALPHAS) < 0.015).all()
    assert (pieces(found) == 1).mean() > 0.9
    assert_allclose(np.nansum(np.diff(found.intervals), (-1, -2)), found.volume, rtol=0.01)


@pytest.mark.parametrize("peaks, distance", [(2, 10), (2, 300), (2, 1e4), (4, 20)])
@pytest.mark.quick
def test_far_peaks_are_pieces_of_their_own(peaks, distance, rng):
    found = regions(rng.normal(size=SHAPE) + distance * rng.integers(peaks, size=SHAPE))
    assert (pieces(found)[:, 1] == peaks).mean() > 0.97
    assert error(found.volume, 2 * peaks * Z)[1] < 0.035
    assert_allclose(
        np.median(found.intervals[:, 1, 1], 0), distance + Z[1] * np.r_[-1, 1], atol=0.1
    )


def test_a_small_far_cluster_keeps_its_own_width(rng):
    found = regions(rng.normal(size=SHAPE) + 1000 * (rng.uniform(size=SHAPE) < 0.05))

    # At a common threshold, the two half-widths satisfy z² − z'² = 2 log(0.95 / 0.05).
    def outside(z):
        return 1.9 * stats.norm.sf(np.sqrt(z**2 + 2 * np.log(19))) + 0.1 * stats.norm.sf(z) - 0.01

    z = optimize.brentq(outside, 0, 5)
    assert error(found.volume[:, 0], 2 * z + 2 * np.sqrt(z**2 + 2 * np.log(19))) < 0.08


def test_a_spike_on_a_wide_peak(rng):
    draws = np.where(rng.uniform(size=SHAPE) < 0.6, 1e-4, 1) * rng.normal(size=SHAPE)
    exact = 2 * np.array([stats.norm.isf(0.1 / 0.8), 1e-4 * stats.norm.isf(1 / 12)])
    assert (error(regions(draws).volume[:, 1:], exact) < 0.07).all()


def test_bounds_are_reached_and_never_passed(rng):
    draws = rng.exponential(size=SHAPE)
    found = regions(draws, bounds=(0, None))
    assert (found.intervals[:, :2, 0, 0] == 0).all()
    assert (error(found.volume, -np.log(ALPHAS)) < 0.05).all()
    # A bound far from the draws changes next to nothing.
    normal = rng.normal(size=SHAPE)
    assert (error(regions(normal, bounds=(-1e4, 1e4)).volume, 2 * Z) < 0.04).all()


@pytest.mark.parametrize("value", [7.0, 0.0, -1e12])
def test_equal_draws_are_a_point(value):
    found = regions(np.full(SHAPE, value))
    assert (found.volume == 0).all() and (found.threshold == np.inf).all()
    assert (np.float32(found.intervals[..., 0, :]) == np.float32(value)).all() and (
        pieces(found) == 1
    ).all()


def test_an_atom_is_a_piece_of_no_width(rng):
    found = regions(np.where(rng.uniform(size=SHAPE) < 0.6, 0, rng.normal(10, size=SHAPE)))
    assert error(found.volume[:, 1], 2 * stats.norm.isf(0.125)) < 0.06
    assert (pieces(found)[:, 1] == 2).mean() > 0.95
    assert (found.volume[:, 2] == 0).all() and (found.intervals[:, :, 0] == 0).all()


@pytest.mark.parametrize(
    "atom, share", [(0, 0.8), (0, 0.1), (-30.5, 0.8), (1000.25, 0.5), (-9999999, 0.5)]
)
def test_an_atom_leaves_the_rest_its_length(atom, share, rng):
    law = stats.gamma(2, scale=50)
    draws = np.where(rng.uniform(size=SHAPE) < share, atom, law.rvs(SHAPE, random_state=rng))
    found = regions(draws)
    assert_allclose(found.volume[:, 1].mean(), shortest_exact(law, 0.1 / (1 - share)), rtol=0.03)
    assert_allclose(held(found, draws)[:, 1].mean(), 0.9, atol=0.005)


def test_draws_censored_at_both_ends(rng):
    draws = np.clip(rng.normal(size=SHAPE), -1, 1)
    found = regions(draws, bounds=(-1, 1))
    # The atoms hold 2 Φ(−1), and the middle makes up the rest of one half.
    middle = 2 * stats.norm.ppf(0.75 - stats.norm.cdf(-1))
    assert_allclose(found.volume[:, 2].mean(), middle, rtol=0.05)
    assert (found.intervals[:, 2, 0, 0] == -1).all()
    assert (np.nanmax(found.intervals, (-1, -2)) == 1).all()


def test_a_weighted_atom(rng):
    draws = np.where(rng.uniform(size=SHAPE) < 0.2, 0, rng.normal(10, size=SHAPE))
    found = weighted(draws, np.where(draws == 0, 6, 1))
    assert_allclose(found.volume[:, 1].mean(), 2 * stats.norm.isf(0.125), rtol=0.02)


def test_an_atom_within_a_peak_does_not_split_it(rng):
    found = regions(np.where(rng.uniform(size=SHAPE) < 0.3, 0.5, rng.normal(size=SHAPE)))
    assert error(found.volume[:, 1], 2 * stats.norm.isf(0.05 / 0.7)) < 0.04
    assert (pieces(found)[:, 1] == 1).mean() > 0.9


def test_rounded_draws_are_no_comb(rng):
    found = regions(np.round(rng.normal(size=SHAPE) * 4) / 4)
    assert (pieces(found) == 1).mean() > 0.97
    assert (error(found.volume, 2 * Z) < 0.04).all()


def test_a_samplers_repeats_are_no_peaks(rng):
    accepted = np.cumsum(rng.uniform(size=SHAPE) < 0.25, -1)
    found = regions(np.take_along_axis(rng.normal(size=SHAPE), accepted, -1))
    assert (pieces(found) == 1).mean() > 0.9
    assert error(found.volume, 2 * Z)[1] < 0.06


@pytest.mark.quick
def test_order_units_and_other_alphas_change_nothing(rng):
    draws = rng.gamma(3, size=SHAPE)
    found = regions(draws)
    assert_array_equal(regions(rng.permuted(draws, axis=-1)).intervals, found.intervals)
    assert_allclose(
        regions(draws, np.array([0.1, 0.9, 0.3])).volume[:, 0], found.volume[:, 1], 1e-6
    )
    for scale in (2.0**-40, 2.0**40, 2.0**70, 2.0**119):
        assert_allclose(regions(scale * draws).volume, scale * found.volume, rtol=1e-3)


def test_host_draws_far_from_zero_keep_their_digits(rng):
    draws = 10 * rng.normal(size=SHAPE)
    near, far = regions(draws), regions(1.7e9 + draws)
    assert_allclose(far.volume, near.volume, rtol=5e-3)
    assert_allclose(far.intervals[:, 1] - 1.7e9, near.intervals[:, 1], atol=0.1)
    with pytest.raises(ValueError, match="float32"):
        regions(draws + 1.7e9 * rng.integers(2, size=SHAPE))


def test_too_many_pieces_are_refused(rng):
    with pytest.raises(ValueError, match="max_intervals"):
        regions(rng.normal(size=SHAPE) + 100 * rng.integers(10, size=SHAPE))


@pytest.mark.quick
def test_importance_weights(rng):
    draws = rng.normal(0, 5, SHAPE)
    found = weighted(draws, 1e-200 * stats.norm.pdf(draws, 1) / stats.norm.pdf(draws, 0, 5))
    assert (error(found.volume, 2 * Z) < 0.05).all()
    assert_allclose(np.median(found.intervals[:, 1, 0], 0), [1 - Z[1], 1 + Z[1]], atol=0.06)
    assert (pieces(found) == 1).mean() > 0.95


def test_equal_weights_are_no_weights(rng):
    draws = rng.normal(size=SHAPE)
    assert_allclose(weighted(draws, 3).volume, regions(draws).volume, rtol=1e-3)


def test_skipped_and_weightless_draws_have_no_influence(rng):
    draws, kept = rng.normal(size=SHAPE), rng.uniform(size=SHAPE) < 0.5
    skipped = weighted(np.where(kept, draws, np.nan), 1)
    assert_array_equal(weighted(np.where(kept, draws, 1e6), kept).intervals, skipped.intervals)
    assert (error(skipped.volume, 2 * Z) < 0.05).all()


def test_few_whole_numbers_are_counted_exactly():
    draws = np.repeat([-3, 0, 1, 2, 500], [45, 600, 25, 5, 325])
    for offset in (0, 10**12):
        found = regions(draws + offset)
        assert_array_equal(found.volume[0], [4, 2, 1])
        assert_allclose(found.threshold[0], [0.025, 0.325, 0.6], rtol=1e-4)
        assert_array_equal(found.intervals[0, 0, :3] - offset, [[-3, -3], [0, 1], [500, 500]])
        assert_array_equal(pieces(found)[0], [3, 2, 1])
    assert_array_equal(regions(np.full(1000, 7)).intervals[0, :, 0], [[7, 7]] * 3)


@pytest.mark.parametrize("rate", [4, 50, 10_000])
@pytest.mark.quick
def test_poisson_draws(rate, rng):
    found = regions(rng.poisson(rate, SHAPE))
    masses = np.sort(stats.poisson.pmf(np.arange(20_000), rate))[::-1]
    assert error(found.volume[:, 1], 1 + np.searchsorted(masses.cumsum(), 0.9)) < 0.045
    assert (pieces(found)[:, 1] == 1).mean() > 0.97
    counts = np.nansum(np.diff(found.intervals) + 1, (-1, -2))
    assert_array_equal(counts, found.volume)


@pytest.mark.parametrize("rates", [(1, 9), (10, 60), (100, 400)])
def test_the_volume_of_two_peaks_of_counts_is_their_number(rates, rng):
    found = regions(rng.poisson(rng.choice(rates, SHAPE)))
    assert_array_equal(np.nansum(np.diff(found.intervals) + 1, (-1, -2)), found.volume)
    assert not (found.intervals[..., 1:, 0] <= found.intervals[..., :-1, 1] + 1).any()
    masses = stats.poisson.pmf(np.arange(600)[:, None], rates).mean(-1)
    exact = 1 + np.searchsorted(np.sort(masses)[::-1].cumsum(), 0.9)
    assert_allclose(found.volume[:, 1].mean(), exact, rtol=0.02, atol=0.7)


def test_equally_frequent_values_are_taken_only_as_needed():
    found = regions(np.arange(1000) % 10)
    assert_array_equal(found.volume[0], [10, 9, 5])
    assert_array_equal(found.intervals[0, :, 0], [[0, 9], [0, 8], [0, 4]])


@pytest.mark.parametrize("rate, offset", [(2, 0), (50, 0), (2, 1e12)])
def test_counts_are_counts_in_any_type(rate, offset, rng):
    draws = rng.poisson(rate, SHAPE) + int(offset)
    for ours, theirs in zip(regions(1.0 * draws), regions(draws), strict=True):
        assert_array_equal(ours, theirs)


def test_each_row_is_counted_or_measured_by_itself(rng):
    draws = rng.normal(size=SHAPE)
    alone = regions(draws)
    draws[0] = rng.poisson(2, SHAPE[1])
    found = regions(draws)
    assert_array_equal(found.intervals[0, 1, 0], [0, 4])
    assert_allclose(found.volume[1:], alone.volume[1:], rtol=1e-3)


@pytest.mark.parametrize("step", [0.5, 0.1, 1 / 7])
def test_a_few_evenly_spaced_values_keep_their_mass(step, rng):
    draws = (step * rng.poisson(2, SHAPE)).astype(np.float32)
    found = regions(draws)
    assert (held(found, draws) >= 1 - ALPHAS).all()
    assert_allclose(np.median(found.intervals[:, 1, 0], 0), [0, 4.5 * step], atol=1e-5)


@pytest.mark.quick
def test_a_few_uneven_values_are_points():
    values = np.float32([-2.5, 0.1, 0.37, 40.5])
    found = regions(np.repeat(values, [30, 550, 300, 120]))
    assert (found.volume == 0).all() and (found.threshold == np.inf).all()
    assert_array_equal(pieces(found)[0], [4, 3, 1])
    assert_array_equal(found.intervals[0, 1, :3].T, [values[1:]] * 2)


@pytest.mark.parametrize("law", [stats.poisson(50), stats.nbinom(3, 0.05)], ids=["far", "near"])
@pytest.mark.parametrize("heaps", [[0], [0, 1]])
def test_inflated_counts_do_not_spill(law, heaps, rng):
    draws = law.rvs(SHAPE, random_state=rng)
    found = regions(np.where(rng.uniform(size=SHAPE) < 0.6, rng.choice(heaps, SHAPE), draws))
    assert (found.intervals[:, 1:, 0] == [0, heaps[-1]]).all(-1).mean() > 0.95
    masses = np.sort(0.4 * law.pmf(np.arange(1000)))[::-1]
    exact = len(heaps) + 1 + np.searchsorted(masses.cumsum(), 0.3)
    assert_allclose(found.volume[:, 1].mean(), exact, rtol=0.04)


def test_an_arc_across_the_seam_is_two_intervals(rng):
    law = stats.vonmises(4)
    half = law.isf(0.05)
    draws = law.rvs(SHAPE, random_state=rng)
    across = regions(draws, circular=True, bounds=(0, 2 * np.pi))
    ends = np.median(across.intervals[:, 1, :2], 0)
    assert_allclose(ends, [[0, half], [2 * np.pi - half, 2 * np.pi]], atol=0.02)
    within = regions(draws + 6 * np.pi, circular=True)
    for found, count in ((across, 2), (within, 1)):
        assert error(found.volume[:, 1], 2 * half) < 0.03
        assert (pieces(found)[:, 1] == count).mean() > 0.97
    same = regions(np.full(1000, 370.0), circular=True, bounds=(0, 360))
    assert_array_equal(same.intervals[0, 1, 0], [10, 10])


@pytest.mark.parametrize("atom", [0, 45.5, 300])
def test_an_atom_on_a_circle(atom, rng):
    draws = np.where(rng.uniform(size=SHAPE) < 0.5, atom, rng.normal(150, 10, SHAPE))
    found = regions(draws, circular=True, bounds=(0, 360))
    assert_allclose(found.volume[:, 1].mean(), 20 * stats.norm.isf(0.1), rtol=0.02)
    assert (np.abs(found.intervals[:, 1] % 360 - atom) < 1e-3).all(-1).any(-1).all()


def test_a_pole_that_outruns_float32_keeps_its_mass(rng):
    law = stats.gamma(0.03)
    draws = law.rvs(SHAPE, random_state=rng).astype(np.float32)
    found = regions(draws)
    assert_allclose(law.cdf(found.volume).mean(0), 1 - ALPHAS, atol=0.015)


@pytest.mark.parametrize("far, share", [(1e35, 0.001), (1e22, 0.001), (-1e9, 0.2)])
def test_a_region_that_floats_cannot_hold_is_refused(far, share, rng):
    draws = np.where(np.arange(1000) < 1000 * share, far, rng.normal(size=1000))
    with pytest.raises(ValueError, match="precision of floats"):
        regions(draws.astype(np.float32))


def test_a_million_draws_in_float32_do_not_drift(rng):
    for law in (stats.norm(1000), stats.cauchy(), stats.uniform()):
        found = qj.hdr_of_draws(law.rvs(1_000_000, random_state=rng), 0.05)
        # Four standard errors of the width between the two quantiles.
        noise = 4 * np.sqrt(0.05 * 0.95 / 1e6) / law.pdf(law.isf(0.025))
        assert_allclose(found.volume, law.isf(0.025) - law.ppf(0.025), atol=noise)


def test_under_transforms_a_bad_row_spoils_only_itself(rng):
    draws = rng.normal(size=(3, 60)).astype(np.float32)
    draws[1], draws[2, 5] = 3 * draws[0], np.nan

    def volume(row):
        return qj.hdr_of_draws(row, 0.2).volume

    quick = {"xla_backend_optimization_level": 0}
    volumes, slopes = jax.jit(jax.vmap(jax.value_and_grad(volume)), compiler_options=quick)(draws)
    assert np.isnan(volumes[2])
    assert_allclose(volumes[0], volume(draws[0]), rtol=1e-3)
    assert_allclose(volumes[1], 3 * volumes[0], rtol=1e-3)
    # A volume is blind to a shift of the draws, and proportional to their scale.
    assert_allclose(slopes[:2].sum(-1), 0, atol=1e-2)
    assert_allclose((slopes * draws)[:2].sum(-1), volumes[:2], rtol=1e-2)


def test_a_new_shape_compiles_nothing(rng):
    qj.hdr_of_draws(rng.normal(size=1000), 0.1)
    with compilations() as compiled:
        qj.hdr_of_draws(rng.normal(size=(7, 11, 873)), [0.1, 0.2, 0.5])
        qj.KernelDensity(rng.normal(size=(713, 5)), axis=0)
        assert not compiled
        jax.jit(lambda: 0)()
        assert compiled


def test_under_jit_the_draws_are_not_padded_and_the_regions_are_the_same(rng):
    normal = rng.normal(size=600)
    rows = [normal, np.maximum(normal, 0), rng.poisson(2, 600), rng.poisson(60, 600), 0 * normal]
    draws = np.float32(rows)
    inside = jax.jit(lambda draws: qj.hdr_of_draws(draws, ALPHAS))(draws)
    for traced, plain in zip(inside, qj.hdr_of_draws(draws, ALPHAS), strict=True):
        assert_allclose(traced, plain, rtol=1e-3, atol=1e-4)


def test_a_region_that_reaches_beyond_the_draws_is_nan(rng):
    draws = rng.normal(size=1000)
    with pytest.warns(UserWarning, match="too few draws.* at least 1999"):
        found = qj.hdr_of_draws(draws, [0.5, 0.001, 2 / 1001])
    assert_array_equal(np.isnan(found.volume), [False, True, False])
    with pytest.warns(UserWarning, match="too few draws"):
        assert np.isnan(qj.hdr_of_draws(draws, 0.1, weights=0.5 ** np.arange(1000)).volume)
    # Values that keep coming back leave nothing unseen.
    assert qj.hdr_of_draws(np.arange(1000) % 2, 0.001).volume == 2


@pytest.mark.parametrize("shape", [(400, 3), (1000, 24), (3000, 100)])
def test_draws_that_seem_to_lie_on_another_axis_are_a_warning(shape, rng):
    with pytest.raises(UserWarning, match="say by axis="):
        qj.hdr_of_draws(rng.normal(size=shape), 0.1)


@pytest.mark.parametrize("centre, scale", [(3.5, 1e-5), (-0.7, 1e-9)])
def test_a_narrow_peak_that_the_weights_pick_from_wide_draws(centre, scale, rng):
    distance = scale * np.geomspace(1e-3, 10 / scale, 1000)
    draws = centre + distance * rng.choice([-1, 1], 1000)
    weights = distance * stats.norm.pdf(distance / scale)
    found = qj.hdr_of_draws(draws, 0.1, weights=weights)
    assert_allclose(found.volume, 2 * Z[1] * scale, rtol=0.07)
    assert_allclose(found.intervals[0] - centre, [-Z[1] * scale, Z[1] * scale], rtol=0.2)
    p = qj.KernelDensity(draws, weights=weights)
    assert_allclose(qj.alpha_volume(p, 0.1), found.volume, rtol=1e-3)


@pytest.mark.parametrize(
    "draws, options, message",
    [
        (1.0, {}, "draws need a last axis"),
        ([], {}, "draws need a last axis"),
        (["a", "b"], {}, "draws must be an array of real"),
        ([[1.0], [1.0, 2.0]], {}, "draws must be an array of real"),
        ([1.0, np.nan], {}, "skip_nan=True"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), {}, "skip_nan=True"),
        ([np.nan, np.nan], {"skip_nan": True}, "nothing else"),
        ([1.0, np.inf], {}, "draws must be finite"),
        ([1.0, 1e300], {}, "draws must be finite"),
        ([1e-60, 3e-60, 9e-60], {}, "float32"),
        ([1.0, 2.0], {"weights": [1.0]}, "weights need one entry"),
        ([1.0, 2.0], {"weights": [1.0, -1.0]}, "weights must be finite"),
        ([1.0, 2.0], {"weights": [0, 0]}, "weights must not all be zero"),
        ([1.0, np.nan], {"weights": [0, 1], "skip_nan": True}, "weights must not all be zero"),
        (np.ones((2, 5)), {"weights": np.ones((3, 5))}, "batch of weights"),
        ([1.0, 2.0], {"bounds": 0}, "bounds must be a pair"),
        ([1.0, 2.0], {"bounds": (3, 0)}, "low < high"),
        ([1.0, 2.0], {"bounds": (1.5, None)}, "within bounds"),
        ([1.0, 2.0], {"bounds": (0, None), "circular": True}, "bounds must be finite"),
        ([1.0, 2.0], {"alpha": 95}, "alpha"),
    ],
)
@pytest.mark.quick
def test_bad_input_is_named(draws, options, message):
    with pytest.raises(ValueError, match=message):
        qj.hdr_of_draws(draws, **{"alpha": 0.1} | options)
