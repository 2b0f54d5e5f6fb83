import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from questjax.models import Networks
from questjax.tasks.active import next_batch

ROWS, BATCH = 400, 20
KEY = jax.random.key(0)
X = np.linspace(0, 1, ROWS)
LEFT, FEW = X < 0.5, np.arange(ROWS) % 100 == 50
# Six smooth random functions of X, each of variance about 1.
_rng = np.random.default_rng(0)
WAVES = np.cos(X[:, None, None] * _rng.normal(0, 20, (6, 32)) + _rng.uniform(0, 7, (6, 32)))
WAVES = WAVES.sum(-1) / 4


def normals(loc=WAVES, scale=1.0):
    loc, scale = np.broadcast_arrays(loc, scale)
    return dist.Normal(loc.astype(np.float32), scale.astype(np.float32), validate_args=False)


def choose(members, x=X, labelled=FEW, batch=BATCH, key=KEY, **options):
    chosen = np.asarray(next_batch(key, members, x, labelled, batch, **options))
    assert len(set(chosen)) == batch and not labelled[chosen].any()
    return chosen


def on_left(left, right):
    return np.where(LEFT, left, right)[:, None]


@pytest.mark.parametrize(
    "members",
    [
        normals(WAVES * on_left(1, 0.05)),
        normals(0, np.exp(0.3 * WAVES * on_left(1, 0.05))),
        normals(WAVES, on_left(3, 60)),
    ],
    ids=["over the mean", "over the spread", "by more than noise explains"],
)
def test_the_batch_goes_where_members_disagree_and_is_spread_there(members):
    chosen = choose(members)
    assert LEFT[chosen].mean() >= 0.85
    assert len(np.unique(chosen // 20)) >= 9


def wide_on_left(trend):
    """Members that differ by a fifth of the spread, which is ten times as wide on the left."""
    scale = on_left(1, 0.1)
    return trend[:, None] + 0.2 * scale * WAVES, scale


@pytest.mark.parametrize("wild", [0, 1e6])
def test_wide_rows_with_one_mean_are_noise_and_get_no_more_than_their_share(wild):
    loc, scale = wide_on_left(np.where(LEFT, 0, 3 * np.sin(30 * X)))
    loc[7] += wild
    assert LEFT[choose(normals(loc, scale))].mean() <= 0.5


def test_wide_rows_whose_means_differ_are_no_noise():
    assert LEFT[choose(normals(*wide_on_left(3 * np.sin(30 * X))))].mean() >= 0.85


@pytest.mark.parametrize("noise", [1.5, 5.0])
def test_networks_do_not_spend_their_batch_on_a_region_of_pure_noise(noise):
    shares = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x, labelled = rng.uniform(size=(2000, 2)), np.arange(2000) < 400
        noisy = x[:, 1] < 0.2
        y = rng.normal(np.where(noisy, 0, 2 * np.sin(6 * x.sum(1))), np.where(noisy, noise, 0.1))
        members = Networks().fit(jax.random.key(seed), x, y, labelled).members(x)
        shares.append(noisy[choose(members, x, labelled, 100)].mean())
    assert np.mean(shares) <= 2 * 0.2


def test_what_is_labelled_counts_as_covered():
    assert not LEFT[choose(normals(), labelled=LEFT & (np.arange(ROWS) % 3 == 0))].any()


def test_no_row_is_chosen_twice_through_its_copies():
    originals = np.arange(ROWS) // 10 * 10
    chosen = choose(normals(WAVES[originals]), X[originals])
    assert len(set(originals[chosen]) - set(originals[FEW])) == BATCH


def test_members_that_agree_leave_the_choice_to_the_inputs():
    chosen = choose(normals(0.1 + 0 * WAVES))
    assert np.abs(X[:, None] - X[[*chosen, *np.flatnonzero(FEW)]]).min(1).max() < 0.04


def test_with_nothing_to_go_by_the_key_decides():
    first, second = (choose(normals(0 * WAVES), 0 * X, key=jax.random.key(n)) for n in (0, 1))
    assert len(set(first) & set(second)) < 6


@pytest.mark.parametrize("size", [30.0, 1e30])
def test_outliers_take_no_more_than_their_share(size):
    wild = np.arange(ROWS) % 60 == 7
    loc = np.where(wild[:, None], size * WAVES, WAVES * on_left(1, 0.05))
    chosen = choose(normals(loc), np.where(wild, size * (1 + X), X))
    assert not wild[chosen].any()
    assert LEFT[chosen].mean() >= 0.85


def test_units_do_not_matter():
    x = np.random.default_rng(1).uniform(size=ROWS)
    expected = choose(normals(), x)
    assert choose(normals(WAVES * 2**-20, 2**-20), 1.7e9 + 10 * x).tolist() == expected.tolist()


def test_theta_replaces_the_members_own_also_when_it_is_long():
    theta = np.tile((WAVES * on_left(0.05, 1))[..., None], 20)
    assert LEFT[choose(normals(WAVES * on_left(1, 0.05)), theta=theta)].mean() <= 0.15


def test_each_of_several_outcomes_counts_in_its_own_units():
    loc = np.stack([WAVES * on_left(1, 0.01), 1e4 * WAVES[:, ::-1] * on_left(0.01, 1)], -1)
    members = dist.MultivariateNormal(loc, scale_tril=np.diag([1, 1e4]))
    assert 0.3 <= LEFT[choose(members)].mean() <= 0.7


@pytest.mark.parametrize("family", [dist.Cauchy, lambda loc, _: dist.Delta(loc)])
def test_members_need_no_finite_or_positive_variance(family):
    members = family((WAVES * on_left(1, 0.05)).astype(np.float32), 1.0)
    assert LEFT[choose(members)].mean() >= 0.85


def test_under_jit_a_bad_row_is_never_chosen():
    loc, labelled = np.where(X[:, None] < 0.01, np.nan, WAVES), np.arange(ROWS) >= 20
    chosen = jax.jit(next_batch, static_argnums=4)(KEY, normals(loc), X, labelled, BATCH)
    assert sorted(chosen.tolist()) == [*range(4, 20), *[ROWS] * 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": WAVES}, "members must be a NumPyro"),
        ({"members": dist.Normal(X)}, r"\(row, member\)"),
        ({"members": normals(np.where(FEW[:, None], np.nan, WAVES))}, "^members .*4 rows.* 50"),
        ({"theta": np.where(FEW[:, None], np.nan, WAVES)[..., None]}, "^theta .*4 rows.* 50"),
        ({"x": X[1:]}, "x must have shape"),
        ({"x": np.where(LEFT, X, np.inf)}, "200 rows, first row 200"),
        ({"labelled": np.flatnonzero(FEW)}, "boolean mask"),
        ({"labelled": FEW.astype(int)}, "boolean mask"),
        ({"batch": 397}, "396 unlabelled"),
        ({"batch": 2.0}, "whole number"),
        ({"theta": WAVES}, r"theta must have shape \(400, 6, "),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"members": normals(), "x": X, "labelled": FEW, "batch": BATCH}
    with pytest.raises(ValueError, match=message):
        next_batch(KEY, **arguments | change)
