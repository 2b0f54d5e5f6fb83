import datetime

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from matplotlib.path import Path

import questjax as qj
from questjax import plot

pytestmark = pytest.mark.quick

NAN = np.nan
# Not valid as a formula, so drawing it fails unless it is taken as plain text.
PRICE = r"price $ per \unit_ in $"


@pytest.fixture
def ax():
    return Figure().subplots()


def covered(collection, x, y):
    return any(path.contains_point((x, y)) for path in collection.get_paths())


def test_density_shades_each_piece_however_narrow(ax):
    p = qj.GaussianMixture(np.array([0.5, 0.5]), np.array([0.0, 3000]), np.ones(2))
    plot.density(p, [0.5, 0.05], xlabel=PRICE, ax=ax)
    wide, narrow = ax.collections
    for centre in (0, 3000):
        assert [covered(wide, centre + y, 0.01) for y in (-1.95, 1.95, 1.97)] == [True, True, False]
        assert [covered(narrow, centre + y, 0.01) for y in (0.67, 0.68)] == [True, False]
    assert not covered(wide, 1500, 1e-9)
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["95 % region", "50 % region"]
    assert 0.1995 < ax.get_ylim()[1] < 0.25
    ax.figure.draw_without_rendering()


def test_a_needle_is_cut_so_that_the_rest_shows(ax):
    p = qj.GaussianMixture(np.array([0.3, 0.7]), np.array([0.1, 0]), np.array([1e-3, 10]))
    plot.density(p, [0.5, 0.05], ax=ax)
    assert np.max(ax.lines[0].get_ydata()) == pytest.approx(0.3 * 399, rel=0.01)
    assert 0.7 * 0.0399 < ax.get_ylim()[1] < 0.1


def test_density_of_counts_fills_the_bars_in_the_region(ax):
    plot.density(dist.Poisson(4.0), 0.1, ax=ax)
    assert [bar.get_center()[0] for bar in ax.containers[1]] == pytest.approx(range(1, 8))


def test_contours_follow_a_thin_tilted_ellipse(ax):
    root = np.array([[1.0, 0], [100, 0.1]])
    plot.contours(dist.MultivariateNormal(np.zeros(2), scale_tril=root), 0.1, ax=ax)
    (outline,) = ax.collections[0].get_paths()
    radii = np.linalg.norm(np.linalg.solve(root, outline.vertices.T), axis=0)
    np.testing.assert_allclose(radii, np.sqrt(-2 * np.log(0.1)), rtol=5e-3)


def test_coverage_curves(ax):
    plot.coverage_curves({"falling": qj.GridDensity([0, 1], [1, 0])}, ax=ax)
    alpha, volume = ax.lines[0].get_data()
    np.testing.assert_allclose(volume, 1 - np.sqrt(alpha), rtol=1e-3)


def test_curves_draws_each_mean_within_its_error(ax):
    means = {"random": [2, 2, 2], "ours": [0, 1, 2], "theirs": [1, 1, 3]}
    plot.curves([0, 1, 2], means, {"ours": [0.5, 0.5, 0.5]}, xlabel="kept", ylabel="loss", ax=ax)
    assert {line.get_label(): list(line.get_ydata()) for line in ax.lines} == means
    assert len({line.get_color() for line in ax.lines}) == 3
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    (band,) = ax.collections
    assert [covered(band, 1, y) for y in (0.4, 0.6, 1.4, 1.6)] == [False, True, True, False]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("kept", "loss")


def test_an_axes_is_made_when_none_is_given():
    ax = plot.curves([0, 1], {"a": [0, 1]}, {"a": [NAN, NAN]}, xlabel="x", ylabel="y")
    assert ax is pyplot.gca()
    pyplot.close(ax.figure)


def test_dollar_signs_stay_text(ax):
    plot.curves([0, 1], {PRICE: [0, 1]}, xlabel=PRICE, ylabel=PRICE, title=PRICE, ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_texts()[0].get_text() == ax.get_title() == PRICE


def test_calibration_band_is_binomial(ax):
    plot.calibration([0.5, 0.9], {"ours": [0.45, 0.92]}, count=100, ax=ax)
    # Of 100 fair tosses, 40 to 60 are heads 95 times in 100.
    inside = [covered(ax.collections[0], 0.5, y) for y in (0.39, 0.41, 0.59, 0.61)]
    assert inside == [False, True, True, False]
    assert list(ax.lines[-1].get_ydata()) == [0.45, 0.92]


def test_bands_leave_the_gap_between_pieces_empty(ax):
    split, whole = [[0, 1], [3, 4]], [[0, 4], [NAN, NAN]]
    plot.bands([2, 0, NAN, 1], [split, whole, whole, split], ax=ax)
    (band,) = ax.collections
    assert covered(band, 0.4, 2) and covered(band, 1.5001, 0.5) and covered(band, 1.9, 3.5)
    assert not covered(band, 0.6, 2) and not covered(band, 1.9, 2)


def test_bands_show_tied_rows_and_unbounded_pieces(ax):
    plot.bands([5, 5], [[[0, 1]], [[2, np.inf]]], mode=[0.5, 3], observed=([5], [9]), ax=ax)
    band = ax.collections[-1]
    assert covered(band, 4.8, 0.5) and covered(band, 5.2, 9.5)
    assert not covered(band, 4.8, 2.5)


DAYS = pd.date_range("2024-03-01", periods=3)
DATES = {
    "numpy": DAYS.values.astype("datetime64[ns]"),
    "numpy days": DAYS.values.astype("datetime64[D]"),
    "pandas, with a zone": pd.Series(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "periods": DAYS.to_period("D"),
    "polars": pl.Series(list(DAYS.date)),
    "python": list(DAYS.date),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_make_an_axis_of_dates(ax, kind):
    x = DATES[kind]
    plot.bands(x, [[[0, 1]]] * 3, mode=[0.5] * 3, observed=(x, [0, 1, 2]), ax=ax)
    plot.curves(x, {"trend": [0, 1, 2]}, xlabel="", ylabel="", ax=ax)
    first = dates.date2num(datetime.date(2024, 3, 1))
    np.testing.assert_allclose(ax.dataLim.intervalx, [first, first + 2])
    assert covered(ax.collections[-1], first + 1.2, 0.5)
    ax.figure.draw_without_rendering()
    assert "2024" in ax.xaxis.get_offset_text().get_text()


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_row_with_no_date_is_left_out(ax, zone):
    x = pd.Series(DAYS.insert(0, pd.NaT).tz_localize(zone))
    plot.bands(x, [[[5, 6]]] + [[[0, 1]]] * 3, ax=ax)
    assert ax.dataLim.y1 == 1 and ax.dataLim.width == 2


def share_within(collection, points):
    """By the even-odd rule, since a region may have several pieces and holes."""
    rings = [ring for path in collection.get_paths() for ring in path.to_polygons()]
    return np.mean(sum(Path(ring).contains_points(points) for ring in rings) % 2)


def test_a_corner_plots_regions_hold_what_their_labels_say():
    def sample(count, rng):
        a = rng.normal(size=count)
        bent = 1.7e9 + a**2 + 0.3 * rng.normal(size=count)
        return {
            "a": a + 9 * rng.integers(2, size=count),
            PRICE: bent,
            "tau": rng.exponential(size=count),
        }

    rng = np.random.default_rng(0)
    figure = plot.corner(sample(1000, rng), bounds={"tau": (0, None)})
    fresh = np.column_stack(list(sample(5000, rng).values()))
    for ax in figure.axes:
        y, x = ax.get_subplotspec().rowspan.start, ax.get_subplotspec().colspan.start
        if x == y:
            ends = [each.get_paths()[0].get_extents().intervalx for each in ax.collections[:-1]]
            depth = sum((low <= fresh[:, x]) & (fresh[:, x] <= high) for low, high in ends)
            held = [np.mean(depth >= 1), np.mean(depth >= 2)]
        else:
            held = [share_within(each, fresh[:, [x, y]]) for each in ax.collections[:2]]
        # Three standard errors of a share of 1,000 draws.
        assert (np.abs(np.subtract(held, [0.9, 0.5])) < [0.03, 0.05]).all()
        if y == 2 and x < y:
            assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 0
    assert [t.get_text() for t in figure.legends[0].get_texts()] == ["90 % region", "50 % region"]
    assert PRICE in [ax.get_xlabel() for ax in figure.axes]
    figure.draw_without_rendering()
    pyplot.close(figure)


def test_a_pair_with_no_joint_density_is_shown_as_dots():
    draws = np.random.default_rng(0).normal(size=(1000, 1)) * [1, 2]
    figure = plot.corner(draws, 0.1, labels=["x", "twice"])
    pair = figure.axes[1]
    assert pair.get_title() == "no joint density" and pair.get_ylabel() == "twice"
    np.testing.assert_array_equal(pair.collections[0].get_offsets(), draws)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.curves([0, 1], {"a": [1]}, xlabel="", ylabel="", ax=ax), r"means\['a'\]"),
        (lambda ax: plot.curves([0], {}, {"b": [1]}, xlabel="", ylabel="", ax=ax), "errors"),
        (lambda ax: plot.density(dist.Normal(np.zeros(3)), ax=ax), "batch_shape"),
        (lambda ax: plot.contours(dist.Normal(), ax=ax), "event_shape"),
        (lambda ax: plot.coverage_curves({"a": [1, 2]}, ax=ax), "distribution"),
        (lambda ax: plot.bands([0, 1], [[0, 1], [0, 1]], ax=ax), "intervals"),
        (lambda ax: plot.calibration([0.5], {"a": [0.5]}, count=0, ax=ax), "count"),
        (lambda ax: plot.bands(DAYS - DAYS[0], [[[0, 1]]] * 3, ax=ax), "durations"),
        (lambda ax: plot.corner(np.ones((3, 4000))), "axis="),
        (lambda ax: plot.corner(np.sqrt(np.arange(12.0))[:, None]), "too few draws"),
        (lambda ax: plot.corner(np.ones((100, 2)), labels=["a"]), "labels"),
    ],
)
def test_bad_arguments_are_named(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)
