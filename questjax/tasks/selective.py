"""Selective prediction: keep the predictions that a score trusts most, and see what they lose."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from questjax.densities.arguments import common_shape
from questjax.densities.evaluation import log_density
from questjax.regions.modes import mode
from questjax.runtime import as_float, lenient, stage

__all__ = ["RETENTIONS", "aurc", "mode_loss", "retention_curve"]

# The shares of the rows that are kept, as in the paper's figures: 0.05, 0.1, ..., 1.
RETENTIONS = tuple(step / 20 for step in range(1, 21))


@lenient
def mode_loss(truth: Distribution, prediction: ArrayLike) -> Float[Array, "*batch"]:
    """The paper's loss, log p(y*) − log p(prediction), where y* is a mode of the `truth` p.

    For several outcomes, `prediction` has them on its last axis.

    >>> import numpyro.distributions as dist
    >>> round(float(mode_loss(dist.Normal(1.0, 2.0), 3.0)), 3)
    0.5
    """
    return _log_ratio(truth, mode(truth), as_float(prediction))


def retention_curve(
    score: ArrayLike, loss: ArrayLike, *, retentions: ArrayLike | tuple[float, ...] = RETENTIONS
) -> Float[np.ndarray, "*batch retention"]:
    """The mean loss of the rows with the lowest scores, for each share of the rows kept.

    Rows are on the last axis. A share is rounded to a number of rows, at least one. Tied scores
    count as the average over their orderings, so a constant score gives what random choice gives on
    average. Rows whose score is NaN are kept last.

    >>> retention_curve([1, 2, 2, 3], [0, 4, 0, 8], retentions=[0.25, 0.5, 1]).tolist()
    [0.0, 1.0, 3.0]
    """
    scores, losses, shares = (np.asarray(part, np.float64) for part in (score, loss, retentions))
    if not scores.ndim or scores.shape[-1:] != losses.shape[-1:] or not scores.shape[-1]:
        raise ValueError(
            "score and loss need the same number of rows, at least one, on their last axis, "
            f"not shapes {scores.shape} and {losses.shape}"
        )
    common_shape(score=scores.shape, loss=losses.shape)
    if np.isnan(losses).any():
        raise ValueError("loss must not hold NaN")
    if shares.ndim != 1 or not np.all((shares > 0) & (shares <= 1)):
        raise ValueError(f"retentions must be a list of shares in (0, 1], not {retentions}")
    kept = np.maximum(np.rint(shares * scores.shape[-1]), 1).astype(int)
    return np.vectorize(_running_mean, signature="(n),(n)->(n)")(scores, losses)[..., kept - 1]


def aurc(score: ArrayLike, loss: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """The area under `retention_curve` at `RETENTIONS`, by the trapezoid rule. Lower is better."""
    return np.asarray(np.trapezoid(retention_curve(score, loss), RETENTIONS))


@stage()
def _log_ratio(p: Distribution, y: Array, other: Array) -> Array:
    common_shape(truth=y.shape, prediction=other.shape)
    if p.event_shape and other.shape[-1:] != p.event_shape:
        raise ValueError(f"prediction must end in the axes {p.event_shape}, not be {other.shape}")
    unknown = jnp.isnan(y + other).any(tuple(range(-p.event_dim, 0)))
    return jnp.where(unknown, jnp.nan, log_density(p, y) - log_density(p, other))


def _running_mean(score: np.ndarray, loss: np.ndarray) -> np.ndarray:
    _, group, size = np.unique(score, return_inverse=True, return_counts=True)
    # Over all orderings of a tie, each of its places holds the tie's mean loss on average.
    in_order = np.repeat(np.bincount(group, loss) / size, size)
    return np.cumsum(in_order) / np.arange(1, loss.size + 1)
