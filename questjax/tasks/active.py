"""Pool-based active learning: choose rows to label, refit, and repeat."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from numpyro.distributions import Distribution

import questjax as qj
from questjax.densities.ensemble import as_ensemble
from questjax.measures.settings import FAMILIES
from questjax.models import Model
from questjax.runtime import lenient
from questjax.tasks.batch_rule import next_batch
from questjax.tasks.ties import distance_to_nearest, tied_modes

__all__ = ["MEASURES", "LearningCurve", "at_random", "epistemic", "learning_curves", "next_batch"]

MEASURES = FAMILIES

# From the members at the rows of the pool to one number a row. The highest are labelled first.
Score = Callable[[Distribution], ArrayLike]
# From a key, those members, x, the mask of labelled rows and a count, to that many other rows.
Rule = Callable[[Array, Distribution, ArrayLike, np.ndarray, int], ArrayLike]


class LearningCurve(NamedTuple):
    """One entry for the start, and one after each round."""

    labelled: Int[np.ndarray, " round"]
    mode_error: Float[np.ndarray, " round"]
    masks: Bool[np.ndarray, "round row"]


def at_random(members: Distribution) -> np.ndarray:
    """The baseline score: all rows tie, so that chance decides."""
    return np.zeros(as_ensemble(members).batch_shape[0])


def epistemic(measure: str, truth: Distribution | None = None, *, alpha: float = 0.1) -> Score:
    """The score that is the epistemic part of one of `MEASURES`, as `qj.uncertainty` gives it.

    `truth` is the oracle at the rows of the pool. Only variance and entropy make use of it.
    """
    if measure not in MEASURES:
        raise ValueError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie in (0, 1), not {alpha}")
    options: Any = {"alpha": alpha, "measures": [f"{measure}.epistemic"]}
    truth = truth if measure in ("variance", "entropy") else None
    return lambda members: getattr(qj.uncertainty(members, truth, **options), measure).epistemic


@lenient
def learning_curves(
    key: Array,
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    scores: Mapping[str, Score],
    *,
    x_test: ArrayLike,
    test_truth: Distribution | ArrayLike,
    rules: Mapping[str, Rule] | None = None,
    initial: int = 200,
    batch: int = 200,
    rounds: int = 5,
) -> dict[str, LearningCurve]:
    """Run active learning on the pool `x`, `y`, once for each of the `scores` and `rules`.

    A score labels the rows that it ranks highest, and a rule, such as `next_batch`, those that it
    returns. All start from the same `initial` random rows, and label `batch` more in each round.
    They also share each round's key and the random order that breaks ties, so their curves are
    paired. The error is the mean distance at `x_test` from the predictive's mode to `test_truth`:
    to the outcomes, if it is an array, or to the nearest mode, if it is the true density.
    """
    rows, rules = _check(x, x_test, initial, batch, rounds), rules or {}
    if shared := [name for name in scores if name in rules]:
        raise ValueError(f"scores and rules need different names, and both have {shared[0]!r}")
    targets, names = _targets(test_truth, np.shape(x_test)[0]), [*scores, *rules]
    order_key, fit_key = jax.random.split(key)
    rank = np.asarray(jax.random.permutation(order_key, rows))
    masks = {name: [rank < initial] for name in names}
    errors: dict[str, list[float]] = {name: [] for name in names}

    for turn, round_key in enumerate(jax.random.split(fit_key, rounds + 1)):
        # Curves that have labelled the same rows, as all have at the start, share one fit.
        fits = {}
        for name in names:
            mask = masks[name][-1]
            if (labelled := mask.tobytes()) not in fits:
                fitted = model.fit(round_key, x, y, mask)
                predicted = qj.mode(qj.predictive(fitted.members(x_test)))
                fits[labelled] = fitted, distance_to_nearest(predicted, targets).mean()
            fitted, error = fits[labelled]
            errors[name].append(error)
            if turn == rounds:
                continue
            if batch == (~mask).sum():
                chosen = np.flatnonzero(~mask)
            elif name in scores:
                chosen = _highest(name, scores[name](fitted.members(x)), mask, rank, batch)
            else:
                rule_key = jax.random.fold_in(order_key, turn)
                chosen = np.asarray(rules[name](rule_key, fitted.members(x), x, mask.copy(), batch))
            masks[name].append(_grown(name, mask, chosen, batch))

    counts = initial + batch * np.arange(rounds + 1)
    return {
        name: LearningCurve(counts, np.array(errors[name]), np.stack(masks[name])) for name in names
    }


def _check(x: ArrayLike, x_test: ArrayLike, initial: int, batch: int, rounds: int) -> int:
    """The number of rows in the pool, provided that the arguments fit together."""
    for name, count, least in [("initial", initial, 1), ("batch", batch, 1), ("rounds", rounds, 0)]:
        if not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}")
    pool, test = np.shape(x), np.shape(x_test)
    if not pool or pool[0] < initial + rounds * batch:
        raise ValueError(
            f"x must have initial + rounds × batch = {initial + rounds * batch} rows or more, "
            f"not shape {pool}"
        )
    if not test or not test[0] or test[1:] != pool[1:]:
        raise ValueError(f"x_test must have rows like those of x {pool}, not shape {test}")
    return pool[0]


def _targets(truth: Distribution | ArrayLike, rows: int) -> Float[np.ndarray, "point row"]:
    """The points of each test row at which a predicted mode has no error."""
    if isinstance(truth, Distribution):
        if truth.shape() == (rows,):
            return tied_modes(truth)
    elif np.shape(truth) == (rows,) and np.isfinite(outcomes := np.asarray(truth, float)).all():
        return outcomes[None]
    raise ValueError(
        f"test_truth must be finite outcomes, or a distribution of one variable, of shape ({rows},)"
    )


def _highest(
    name: str, score: ArrayLike, mask: np.ndarray, rank: np.ndarray, batch: int
) -> np.ndarray:
    """The `batch` best of the rows outside `mask`. A low `rank` wins a tie."""
    values = np.asarray(score, float)
    if values.shape != mask.shape:
        raise ValueError(f"scores[{name!r}] must return shape {mask.shape}, not {values.shape}")
    if (unranked := np.flatnonzero(np.isnan(values) & ~mask)).size:
        raise ValueError(
            f"scores[{name!r}] is NaN at {unranked.size} unlabelled rows, first row {unranked[0]}"
        )
    return np.lexsort((rank, -values, mask))[:batch]


def _grown(name: str, mask: np.ndarray, chosen: np.ndarray, batch: int) -> np.ndarray:
    grown = mask | np.isin(np.arange(len(mask)), chosen)
    if chosen.shape != (batch,) or grown.sum() != mask.sum() + batch:
        raise ValueError(f"rules[{name!r}] must return {batch} different unlabelled rows")
    return grown
