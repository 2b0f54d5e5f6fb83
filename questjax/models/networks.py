"""A deep ensemble of mixture density networks, trained together and stopped early."""

import math
import numbers
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.models.density_network import (
    Link,
    Weights,
    initial_weights,
    mixture,
    sparsity_penalty,
)
from questjax.models.held_out import HELD_OUT_PARTS, MAX_HELD_OUT, Shares, group_numbers, share_rows
from questjax.models.inputs import TrainingSet, Units, prepare
from questjax.models.warp import Warp, fit_warp

MIN_ROWS = 2 * HELD_OUT_PARTS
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
# A repeated value is blurred by this times its share of the rows, in spreads of the warped y.
TIE_BLUR = 0.2


class FittedNetworks(NamedTuple):
    """What `Networks.fit` returns."""

    units: Units
    input_warp: Warp
    link: Link
    y_range: Float[Array, " 2"]  # the lowest and highest standardised y
    weights: Weights  # with a first axis of members
    widening: Float[Array, ""]  # the factor on every scale; far above 1 if the rows were too few
    converged: Bool[Array, ""]  # whether the held-out rows ended training, not `max_steps`
    steps: Int[Array, ""]  # how many were taken

    def members(self, x: ArrayLike) -> GaussianMixture:
        """Each member's conditional density of y at each row of x: batch shape (rows, member)."""
        return self.units.mixture(*_evaluate(self, self.units.inputs(x)))


@dataclass(frozen=True, kw_only=True)
class Networks:
    """An ensemble of networks that each map x to a mixture of normals. It needs no features.

    Each of the `members` has two hidden layers of `width` units and mixes `components` normals.
    Adam trains them at `learning_rate` until held-out rows stop gaining, or for `max_steps`.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(1000, 4))
    >>> fitted = Networks().fit(jax.random.key(0), x, rng.normal(np.abs(x[:, 0]), 0.1))
    >>> members = fitted.members([[-1.5, 0, 0, 0], [1.0, 0, 0, 0]])
    >>> members.batch_shape, bool(fitted.converged)
    ((2, 10), True)
    >>> [round(float(mean), 1) for mean in members.mean.mean(-1)]
    [1.5, 1.0]
    """

    members: int = 10
    components: int = 4
    width: int = 32
    learning_rate: float = 0.02
    max_steps: int = 6000

    def __post_init__(self) -> None:
        for name in ("members", "components", "width", "max_steps"):
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"learning_rate must be positive, not {self.learning_rate!r}")

    def fit(
        self,
        key: Array,
        x: ArrayLike,
        y: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> FittedNetworks:
        """Learn from the rows that `mask` marks, or from all. No other row has any influence.

        Rows with the same whole number in `groups` are held out together, so that training stops
        when it no longer helps with new groups.
        """
        data, units = prepare(x, y, mask, min_rows=MIN_ROWS)
        return _fit(self, key, data, units, group_numbers(groups, data.mask))


class _Training(NamedTuple):
    step: Int[Array, ""]
    weights: Weights
    optimiser: optax.OptState
    average: Weights


class _Best(NamedTuple):
    loss: Float[Array, ""]
    weights: Weights
    widening: Float[Array, ""]


@partial(jax.jit, static_argnums=0)
def _fit(
    model: Networks, key: Array, data: TrainingSet, units: Units, groups: Array
) -> FittedNetworks:
    # One call for the inputs and the target compiles once.
    warps = jax.vmap(fit_warp, (1, None))(jnp.column_stack([data.x, data.y]), data.mask)
    input_warp, target_warp = Warp(*(w[:-1] for w in warps)), Warp(*(w[-1] for w in warps))
    blur_key, training_key = jax.random.split(key)
    y, link = _soften_ties(blur_key, data, target_warp)
    data = TrainingSet(input_warp.forward(data.x), y, data.mask)

    best, converged, steps = _train(model, training_key, data, link, groups)
    # Mixing the members widens the predictive too, and does about half of what one member needs.
    widening = jnp.sqrt(best.widening)
    converged &= jnp.isfinite(best.loss * units.y.spread)
    # Rows outside the mask hold the mean, which lies within the range.
    y_range = jnp.stack([data.y.min(), data.y.max()])
    return FittedNetworks(
        units, input_warp, link, y_range, best.weights, widening, converged, steps
    )


@jax.jit
def _evaluate(fitted: FittedNetworks, x: Array) -> tuple[Array, Array, Array]:
    """The weights, means and scales of the components, with axes (row, member, component)."""

    def row(x: Array) -> tuple[Array, Array, Array]:
        each = jax.vmap(mixture, (0, None, None))(fitted.weights, fitted.link, x[None])
        log_weights, loc, scale = (part[..., 0] for part in each)
        # The link can be exponential, and would turn a mistyped input into an astronomical y.
        # So past the training range locations level off, and no scale is wider than that range.
        inside, span = jnp.clip(loc, *fitted.y_range), jnp.ptp(fitted.y_range)
        loc = inside + span * jnp.arcsinh((loc - inside) / span)
        return jnp.exp(log_weights), loc, jnp.minimum(fitted.widening * scale, span)

    # In batches, since the hidden layers are many times larger than the result.
    return jax.lax.map(row, fitted.input_warp.forward(x), batch_size=MAX_HELD_OUT)


def _train(
    model: Networks, key: Array, data: TrainingSet, link: Link, groups: Array
) -> tuple[_Best, Array, Array]:
    """Train the members in step. Their held-out rows, pooled, pick one moment to stop them all."""
    share_key, weight_key, batch_key = jax.random.split(key, 3)
    shares = share_rows(share_key, data.mask, groups, model.members)
    rows = shares.rows.astype(data.y.dtype)
    batch_size = min(max(len(data.y) // BATCHES, MIN_BATCH), MAX_BATCH)
    steps_per_check = min(STEPS_PER_CHECK, model.max_steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(MAX_GRADIENT_NORM),
        optax.adamw(
            model.learning_rate,
            b2=SQUARES_MEMORY,
            weight_decay=WEIGHT_DECAY / rows,
            mask=Weights(layers=True, biases=False, trend=False),  # type: ignore[arg-type]
        ),
    )

    def loss(weights: Weights, batch: Array) -> Array:
        fit = mixture(weights, link, data.x[batch]).log_density(data.y[batch])
        return sparsity_penalty(weights, rows) - fit.mean()

    def step(now: _Training, batches: Int[Array, "member batch"]) -> tuple[_Training, None]:
        gradients = jax.vmap(jax.grad(loss))(now.weights, batches)
        updates, state = jax.vmap(optimiser.update)(gradients, now.optimiser, now.weights)
        weights = optax.apply_updates(now.weights, updates)
        share = AVERAGING / (now.step.astype(rows.dtype) + AVERAGING)
        average = optax.incremental_update(weights, now.average, share)
        return _Training(now.step + 1, weights, state, average), None

    def train_and_check(carry: tuple[_Training, _Best, Array]) -> tuple[_Training, _Best, Array]:
        now, best, deadline = carry
        shape = (steps_per_check, model.members, batch_size)
        positions = jax.random.randint(
            jax.random.fold_in(batch_key, now.step), shape, shares.held_out, shares.rows
        )
        now, _ = jax.lax.scan(step, now, shares.at(positions))
        latest = _check(now.average, link, data, shares)
        gained = latest.loss < best.loss - TOLERANCE
        deadline = jnp.where(gained, now.step + now.step // 4 + PATIENCE, deadline)
        return now, optax.tree.where(latest.loss < best.loss, latest, best), deadline

    def unfinished(carry: tuple[_Training, _Best, Array]) -> Array:
        now, _, deadline = carry
        return (now.step < deadline) & (now.step + steps_per_check <= model.max_steps)

    start = partial(initial_weights, x=data.x, width=model.width, components=model.components)
    weights = jax.vmap(start)(jax.random.split(weight_key, model.members))
    first = _Training(jnp.int32(0), weights, jax.vmap(optimiser.init)(weights), weights)
    # If no check ever gives a finite loss, the widening stays NaN, and so do the members.
    none_yet = _Best(jnp.full_like(rows, jnp.inf), weights, jnp.full_like(rows, jnp.nan))
    last, best, deadline = jax.lax.while_loop(
        unfinished, train_and_check, (first, none_yet, jnp.int32(PATIENCE))
    )
    return best, last.step >= deadline, last.step


def _check(weights: Weights, link: Link, data: TrainingSet, shares: Shares) -> _Best:
    """The members' mean loss on their held-out rows, at the best widening."""
    widenings = jnp.asarray(WIDENINGS, data.y.dtype)

    def losses(weights: Weights, held_out: Array, used: Array) -> Float[Array, " widening"]:
        p, y = mixture(weights, link, data.x[held_out]), data.y[held_out]
        fit = jax.vmap(lambda by: p._replace(scale=by * p.scale).log_density(y))(widenings)
        warped = link.warp.forward(y)
        cauchy = 1 / (jnp.pi * (1 + warped**2) * link.warp.inverse(warped)[1])
        robust = jnp.logaddexp(fit, jnp.log(OUTLIER_SHARE * cauchy)[None])
        return -robust.mean(1, where=used[None])

    loss = jax.vmap(losses)(weights, *shares.checked()).mean(0)
    return _Best(loss.min(), weights, widenings[loss.argmin()])


def _soften_ties(key: Array, data: TrainingSet, warp: Warp) -> tuple[Array, Link]:
    """Blur the values of y that recur, and keep the components wider than y's rounding.

    A spike on a repeated value, such as a zero, gains without limit as it narrows, and training
    would go on for its sake. Whole numbers would get a row of such spikes.
    """
    ordered = jnp.sort(jnp.where(data.mask, data.y, jnp.inf))
    gaps = jnp.diff(ordered)
    others = jnp.searchsorted(ordered, data.y, "right") - jnp.searchsorted(ordered, data.y) - 1
    blur = TIE_BLUR * others.astype(gaps.dtype) / data.mask.sum(dtype=gaps.dtype)
    _, slope = warp.inverse(warp.forward(data.y))
    y = data.y + blur * slope * jax.random.normal(key, data.y.shape, gaps.dtype)
    return y, Link(warp, gaps.min(where=gaps > 0, initial=jnp.inf) / 2)
