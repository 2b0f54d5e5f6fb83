"""Pool-based active learning: label the rows that a score ranks highest, refit, and repeat."""

import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from numpyro.distributions import Distribution

import questjax as qj
from questjax.models import Model
from questjax.runtime.compiling import compiled
from questjax.tasks.ties import distance_to_nearest, tied_modes

__all__ = ["MEASURES", "LearningCurve", "at_random", "epistemic", "learning_curves"]

MEASURES = ("variance", "entropy", "local", "integrated")

# From the members at the rows of the pool to one number a row. The highest are labelled first.
Score = Callable[[Distribution], ArrayLike]


class LearningCurve(NamedTuple):
    """One entry for the start, and one after each round."""

    labelled: Int[np.ndarray, " round"]
    mode_error: Float[np.ndarray, " round"]
    masks: Bool[np.ndarray, "round row"]


def at_random(members: Distribution) -> np.ndarray:
    """The baseline score: all rows tie, so that chance decides."""
    return np.zeros(members.batch_shape[0])


def epistemic(measure: str, truth: Distribution | None = None, *, alpha: float = 0.1) -> Score:
    """The score that is the epistemic part of one of `MEASURES`, as `qj.uncertainty` gives it.

    `truth` is the oracle at the rows of the pool. Only variance and entropy make use of it.
    """
    if measure not in MEASURES:
        raise ValueError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie in (0, 1), not {alpha}")
    # Leaving out an unused oracle lets every kind of truth share one compiled program.
    truth = truth if measure in ("variance", "entropy") else None
    return lambda members: _epistemic(members, truth, measure=measure, alpha=float(alpha))


@compiled("measure", "alpha")
def _epistemic(
    members: Distribution, truth: Distribution | None, *, measure: str, alpha: float
) -> Array:
    # Compiled, the eleven measures that are not asked for cost nothing.
    return getattr(qj.uncertainty(members, truth, alpha=alpha), measure).epistemic


def learning_curves(
    key: Array,
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    scores: Mapping[str, Score],
    *,
    x_test: ArrayLike,
    test_truth: Distribution,
    initial: int = 200,
    batch: int = 200,
    rounds: int = 5,
) -> dict[str, LearningCurve]:
    """Run active learning on the pool `x`, `y`, once for each of the named `scores`.

    All start from the same `initial` random rows, and label `batch` more in each round. They also
    share the key of each round's fit and the random order that breaks ties, so their curves are
    paired. The error is the mean distance at `x_test` from the predictive's mode to the nearest
    mode of `test_truth`.
    """
    rows = _check(x, x_test, test_truth, initial, batch, rounds)
    targets = tied_modes(test_truth)
    order_key, fit_key = jax.random.split(key)
    rank = np.asarray(jax.random.permutation(order_key, rows))
    masks = {name: [rank < initial] for name in scores}
    errors: dict[str, list[float]] = {name: [] for name in scores}

    for turn, round_key in enumerate(jax.random.split(fit_key, rounds + 1)):
        # Scores that have labelled the same rows, as all have at the start, share one fit.
        fits = {}
        for name, score in scores.items():
            mask = masks[name][-1]
            if (labelled := mask.tobytes()) not in fits:
                fitted = model.fit(round_key, x, y, mask)
                predicted = _predicted_mode(fitted.members(x_test))
                fits[labelled] = fitted, distance_to_nearest(predicted, targets).mean()
            fitted, error = fits[labelled]
            errors[name].append(error)
            if turn < rounds:
                choice = batch < (~mask).sum()
                values = score(fitted.members(x)) if choice else np.zeros(rows)
                masks[name].append(_acquire(name, np.asarray(values, float), mask, rank, batch))

    counts = initial + batch * np.arange(rounds + 1)
    return {
        name: LearningCurve(counts, np.array(errors[name]), np.stack(masks[name]))
        for name in scores
    }


def _check(
    x: ArrayLike, x_test: ArrayLike, truth: Distribution, initial: int, batch: int, rounds: int
) -> int:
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
    if not isinstance(truth, Distribution) or truth.shape() != test[:1]:
        raise ValueError(
            f"test_truth must be a distribution of one variable with batch shape {test[:1]}"
        )
    return pool[0]


@compiled()
def _predicted_mode(members: Distribution) -> Array:
    return qj.mode(qj.predictive(members))


def _acquire(
    name: str, values: np.ndarray, mask: np.ndarray, rank: np.ndarray, batch: int
) -> np.ndarray:
    """`mask` with the `batch` best of the other rows added. A low `rank` wins a tie."""
    if values.shape != mask.shape:
        raise ValueError(f"scores[{name!r}] must return shape {mask.shape}, not {values.shape}")
    if (unranked := np.flatnonzero(np.isnan(values) & ~mask)).size:
        raise ValueError(
            f"scores[{name!r}] is NaN at {unranked.size} unlabelled rows, first row {unranked[0]}"
        )
    grown = mask.copy()
    grown[np.lexsort((rank, -values, mask))[:batch]] = True
    return grown
