"""Fit a model so that each training row has a fit that never saw it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

__all__: list[str] = []

FOLDS = 5
# A fifth of this many rows fixes a coverage of 90 % to about 1.3 %, so one split is enough.
ROWS_FOR_ONE_SPLIT = 2500


class Fold(NamedTuple):
    """Some training rows, and a fit that did not learn from them."""

    rows: np.ndarray
    fitted: Any


class CrossFit(NamedTuple):
    """The held-out folds, and the fit for new rows if one was asked for."""

    folds: list[Fold]
    final: Any


def cross_fit(
    key: jax.Array, fit: Callable[..., Any], x: np.ndarray, y: np.ndarray, *, for_new_rows: bool
) -> CrossFit:
    """Call `fit(key, x, y, mask)` for each fold. Rows whose `y` is NaN are never learnt from."""
    fold_key, *keys = jax.random.split(key, FOLDS + 2)
    known = ~np.isnan(y)
    order = np.random.default_rng(np.asarray(jax.random.key_data(fold_key))).permutation(len(y))
    # Rows with an outcome are dealt first, so that the folds get equally many of them.
    order = order[np.argsort(~known[order], kind="stable")]

    def without(rows: np.ndarray, key: jax.Array) -> Any:
        return fit(key, x, y, known & ~np.isin(np.arange(len(y)), rows))

    if for_new_rows and known.sum() >= ROWS_FOR_ONE_SPLIT:
        held_out = order[: known.sum() // FOLDS]
        final = without(held_out, keys[0])
        return CrossFit([Fold(rows, final) for rows in np.array_split(held_out, FOLDS)], final)
    parts = [order[fold::FOLDS] for fold in range(FOLDS)]
    folds = [Fold(rows, without(rows, keys[fold])) for fold, rows in enumerate(parts)]
    return CrossFit(folds, fit(keys[-1], x, y, known) if for_new_rows else None)
