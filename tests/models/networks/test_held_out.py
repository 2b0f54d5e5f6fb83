import jax
import numpy as np
import pytest

from questjax.models.inputs import prepare
from questjax.models.networks.held_out import share_rows

ROWS, MEMBERS = 200, 10
MASK = np.arange(ROWS) % 4 > 0
share = jax.jit(share_rows, static_argnums=3)


def split(groups, mask=MASK):
    """Each member's held-out rows and its training rows."""
    data, _ = prepare(np.arange(ROWS), np.arange(ROWS), mask, groups, min_rows=2)
    shares = share(jax.random.key(0), mask, jax.jit(type(data).leaders)(data), MEMBERS)
    ring = np.asarray(shares.at(np.arange(mask.sum())[None]))
    return [
        np.split(rows, count) for rows, count in zip(ring, np.array(shares.held_out), strict=True)
    ]


@pytest.mark.parametrize("mask", [MASK, np.ones(ROWS, bool)])
@pytest.mark.parametrize(
    "groups",
    [np.arange(ROWS) // 7, np.arange(ROWS) % 3 * 10**12, (np.arange(ROWS) < 190) * 1],
    ids=["many", "three", "one dominates"],
)
def test_no_group_is_both_held_out_and_learnt_from(groups, mask):
    for held_out, learnt in split(groups, mask):
        assert len(held_out) and len(learnt)
        assert sorted([*held_out, *learnt]) == np.flatnonzero(mask).tolist()
        assert not set(groups[held_out]) & set(groups[learnt])


def test_without_groups_each_row_is_held_out_equally_often():
    counts = np.bincount(np.concatenate([held_out for held_out, _ in split(None)]))
    np.testing.assert_array_equal(counts, 2 * MASK)


def test_labels_outside_the_mask_have_no_influence():
    groups = np.arange(ROWS) // 7
    jax.tree.map(np.testing.assert_array_equal, split(groups), split(np.where(MASK, groups, -5)))
