import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import questjax as qj
from questjax import plot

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
    ],
)
def test_bad_arguments_are_named(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)
