"""Training an ensemble of density networks in step, until their held-out rows stop gaining."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from questjax.models.inputs import TrainingSet
from questjax.models.networks.held_out import Shares, share_rows
from questjax.models.networks.network import Link, Weights, mixture, penalty
from questjax.models.networks.ramps import Ramps
from questjax.models.networks.warp import Warp

# A batch is a 32nd of the rows, within limits: smaller ones waste the CPU, larger ones the steps.
BATCHES, MIN_BATCH, MAX_BATCH = 32, 64, 256
# Divided by the number of rows, as a prior is.
WEIGHT_DECAY = 10.0
# An outlier has a huge gradient; a short memory of squared gradients recovers from one quickly.
MAX_GRADIENT_NORM = 5.0
SQUARES_MEMORY = 0.99
# The weights kept are an average over about the last ninth of the steps. That removes the noise
# of the steps as a falling learning rate would, but needs no last step fixed beforehand.
AVERAGING = 9
# Training ends after PATIENCE steps, plus a quarter of those before, that gain under TOLERANCE.
STEPS_PER_CHECK = 25
PATIENCE = 300
TOLERANCE = 5e-4
# A network grows too sure long before its locations stop improving. So each check tries these
# factors on the scales, and judges the weights at the best one.
WIDENINGS = 1.25 ** np.arange(8)
# A check mixes in this much of a heavy-tailed density, so that no single outlier ends training.
OUTLIER_SHARE = 1e-3


class _Training(NamedTuple):
    step: Int[Array, ""]
    weights: Weights
    optimiser: optax.OptState
    average: Weights


class Best(NamedTuple):
    """The weights with the lowest held-out loss so far, and the factor on scales that gave it."""

    loss: Float[Array, ""]
    weights: Weights
    widening: Float[Array, ""]


class _Progress(NamedTuple):
    now: _Training
    best: Best
    deadline: Int[Array, ""]
    steps_to_check: Int[Array, ""]


def train(
    key: Array,
    start: Callable[[Array], Weights],
    data: TrainingSet,
    evidence: Int[Array, " input"],
    ramps: Ramps,
    link: Link,
    *,
    members: int,
    learning_rate: float,
    max_steps: int,
) -> tuple[Best, Array, Array]:
    """The best weights, whether held-out rows ended the training, and the number of steps.

    Each member starts from `start(key)`. The held-out rows of all, pooled, pick one moment to stop.
    """
    share_key, weight_key, batch_key = jax.random.split(key, 3)
    shares = share_rows(share_key, data.mask, data.leaders(), members)
    evidence = evidence.astype(data.y.dtype)
    rows = evidence.max()
    batch_size = min(max(len(data.y) // BATCHES, MIN_BATCH), MAX_BATCH)
    steps_per_check = min(STEPS_PER_CHECK, max_steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(MAX_GRADIENT_NORM),
        optax.adamw(
            learning_rate,
            b2=SQUARES_MEMORY,
            weight_decay=WEIGHT_DECAY / rows,
            mask=Weights(layers=True, biases=False, trend=False),  # type: ignore[arg-type]
        ),
    )

    def loss(weights: Weights, batch: Array) -> Array:
        fit = mixture(weights, ramps, link, data.x[batch]).log_density(data.y[batch])
        return penalty(weights, ramps, evidence) - fit.mean()

    def step(now: _Training, batches: Int[Array, "member batch"]) -> _Training:
        gradients = jax.vmap(jax.grad(loss))(now.weights, batches)
        updates, state = jax.vmap(optimiser.update)(gradients, now.optimiser, now.weights)
        weights = optax.apply_updates(now.weights, updates)
        share = AVERAGING / (now.step.astype(rows.dtype) + AVERAGING)
        average = optax.incremental_update(weights, now.average, share)
        return _Training(now.step + 1, weights, state, average)

    def train_and_check(carry: _Progress) -> _Progress:
        now, best, deadline, count = carry
        shape = (steps_per_check, members, batch_size)
        positions = jax.random.randint(
            jax.random.fold_in(batch_key, now.step), shape, shares.held_out, shares.rows
        )
        batches = shares.at(positions)
        now = jax.lax.fori_loop(0, count, lambda i, now: step(now, batches[i]), now)
        latest = _check(now.average, ramps, link, data, shares)
        gained = latest.loss < best.loss - TOLERANCE
        deadline = jnp.where(gained, now.step + now.step // 4 + PATIENCE, deadline)
        best = optax.tree.where(latest.loss < best.loss, latest, best)
        return _Progress(now, best, deadline, jnp.int32(steps_per_check))

    def unfinished(carry: _Progress) -> Array:
        now, _, deadline, _ = carry
        return (now.step < deadline) & (now.step + steps_per_check <= max_steps)

    weights = jax.vmap(start)(jax.random.split(weight_key, members))
    first = _Training(jnp.int32(0), weights, jax.vmap(optimiser.init)(weights), weights)
    # If no check ever gives a finite loss, the widening stays NaN, and so do the members.
    none_yet = Best(jnp.full_like(rows, jnp.inf), weights, jnp.full_like(rows, jnp.nan))
    # The first check comes before any step. With few independent rows, the first steps may overfit.
    last, best, deadline, _ = jax.lax.while_loop(
        unfinished, train_and_check, _Progress(first, none_yet, jnp.int32(PATIENCE), jnp.int32(0))
    )
    return best, last.step >= deadline, last.step


def _check(weights: Weights, ramps: Ramps, link: Link, data: TrainingSet, shares: Shares) -> Best:
    """The members' mean loss on their held-out rows, at the best widening."""
    widenings = jnp.asarray(WIDENINGS, data.y.dtype)

    def losses(weights: Weights, held_out: Array, used: Array) -> Float[Array, " widening"]:
        p, y = mixture(weights, ramps, link, data.x[held_out]), data.y[held_out]
        fit = jax.vmap(lambda by: p._replace(scale=by * p.scale).log_density(y))(widenings)
        cauchy = jax.vmap(_log_cauchy, (0, 1))(link.warp, y).sum(0)
        robust = jnp.logaddexp(fit, math.log(OUTLIER_SHARE) + cauchy[None])
        return -robust.mean(1, where=used[None])

    loss = jax.vmap(losses)(weights, *shares.checked()).mean(0)
    return Best(loss.min(), weights, widenings[loss.argmin()])


def _log_cauchy(warp: Warp, y: Array) -> Array:
    """The log density of a y that is standard Cauchy when warped."""
    warped = warp.forward(y)
    return -jnp.log(jnp.pi * (1 + warped**2) * warp.inverse(warped)[1])
