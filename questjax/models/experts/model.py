"""The paper's model: a bootstrap ensemble of mixtures of affine experts, fitted by EM."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, UInt32

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.models.experts import em
from questjax.models.experts.em import Mixture
from questjax.models.inputs import TrainingSet, prepare
from questjax.models.products import matmul
from questjax.models.rows import members_at, room_for
from questjax.models.units import Split, Units
from questjax.runtime import lenient, stage

# An expert's level and scale take two rows, and a third is the least that can test them.
ROWS_PER_EXPERT = 3
# Inputs that are collinear to within this many rounding errors count as one.
COLLINEAR_ROUNDINGS = 1000
# No expert is narrower than this share of y's standard deviation, even where y is an exact
# function of x: float32 could not place a finer peak.
MIN_SCALE = 1e-4
# EM's cost grows with the padding. Four sizes to a doubling add a tenth on average.
MIN_ROOM, SIZES_PER_DOUBLING = 256, 4


class FittedExperts(NamedTuple):
    """What `Experts.fit` returns."""

    units: Units
    whitening: Float[Array, "input input"]
    mixtures: Mixture  # with a first axis of members, over the standardised y
    converged: Bool[Array, " member"]
    iterations: Int[Array, " member"]
    log_likelihood: Float[Array, " member"]  # the mean over all training rows, in y's units

    @lenient
    def members(self, x: ArrayLike) -> GaussianMixture:
        """Each member's conditional density of y at each row of x: batch shape (rows, member)."""
        return members_at(_members, self, self.units.checked(x))


@dataclass(frozen=True, kw_only=True)
class Experts:
    """A bootstrap ensemble of mixtures Σₖ softmax(Vx + c)ₖ N(y; aₖ·x + bₖ, σₖ²).

    Each of the `members` mixes `components` experts. Its EM has converged when an iteration
    changes the mean log-likelihood by less than `tolerance`, and ends at `max_iterations`.

    >>> x, noise = jax.random.normal(jax.random.key(0), (2, 500))
    >>> fitted = Experts().fit(jax.random.key(1), x, jnp.abs(x) + 0.1 * noise)
    >>> members = fitted.members(jnp.array([-2.0, 1.0]))
    >>> members.batch_shape, bool(fitted.converged.all())
    ((2, 10), True)
    >>> [round(float(mean), 1) for mean in members.mean.mean(-1)]
    [2.0, 1.0]
    """

    members: int = 10
    components: int = 3
    max_iterations: int = 1000
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        for name in ("members", "components", "max_iterations"):
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}")

    @lenient
    def fit(
        self,
        key: Array,
        x: ArrayLike,
        y: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> FittedExperts:
        """Learn from the rows that `mask` marks, or from all. No other row has any influence.

        Rows with the same whole number in `groups` enter a bootstrap sample together.
        """
        inputs = np.shape(x)[1] if np.ndim(x) == 2 else 1
        data, units = prepare(
            x,
            y,
            mask,
            groups,
            min_rows=inputs + ROWS_PER_EXPERT * self.components,
            # By all the rows, so that a growing mask needs no new program.
            room=lambda _: room_for(np.shape(x)[0], MIN_ROOM, SIZES_PER_DOUBLING),
        )
        return _fit(key, data, units, model=self)


@stage("model")
def _fit(key: Array, data: TrainingSet, units: Units, *, model: Experts) -> FittedExperts:
    rows = data.mask.sum(dtype=data.y.dtype)
    whitening, rank = _whitening(data.x, rows)
    basis = _basis(data.x, whitening)

    # The experts learn what one affine fit leaves over, so that a strong trend costs no digits and
    # their priors can be stated in units of the noise.
    trend = matmul(basis, data.y) / rows
    residual = jnp.where(data.mask, data.y - matmul(trend, basis), 0)
    noise = jnp.maximum(jnp.sqrt((residual**2).sum() / (rows - rank - 1)), MIN_SCALE)
    min_scale = jnp.maximum(data.rounding_noise(), MIN_SCALE)
    problem = em.Problem(basis, residual / noise, rank + 1, min_scale / noise)

    leaders = data.leaders()
    leads = data.mask & (leaders == jnp.arange(len(leaders)))

    def member(bits: Array) -> tuple[Mixture, Array, Array, Array]:
        uniforms = bits[: model.components].astype(rows.dtype) / 2.0**32
        draws = _bootstrap(bits[model.components :], leads)[leaders]
        counts = jnp.where(data.mask, draws, 0).astype(rows.dtype)
        fit = em.fit(problem, counts, uniforms, model.max_iterations, model.tolerance)
        log_likelihood = em.expect(fit.mixture, problem).log_density.mean(where=data.mask)
        gate, mean, scale = fit.mixture
        return (
            Mixture(gate, trend + noise * mean, noise * scale),
            (fit.change < model.tolerance) & jnp.isfinite(units.y.spread),
            fit.iterations,
            log_likelihood - jnp.log(noise * units.y.spread),
        )

    # One draw serves everything: each use of a key adds a loop that is slow to compile.
    bits = jax.random.bits(key, (model.components + data.y.size, model.members), jnp.uint32)
    return FittedExperts(units, whitening, *jax.vmap(member, in_axes=1)(bits))


@stage()
def _members(fitted: FittedExperts, x: Split) -> GaussianMixture:
    basis = _basis(fitted.units.standardised(x), fitted.whitening)
    logits, loc = (jnp.moveaxis(matmul(part, basis), -1, 0) for part in fitted.mixtures[:2])
    return fitted.units.mixture(jax.nn.softmax(logits), loc, fitted.mixtures.scale)


def _whitening(x: Float[Array, "row input"], rows: Array) -> tuple[Array, Array]:
    """A map to uncorrelated inputs of variance 1, with zeros for redundant ones, and its rank."""
    _, singular, directions = jnp.linalg.svd(x, full_matrices=False)
    kept = singular > COLLINEAR_ROUNDINGS * jnp.finfo(x.dtype).eps * singular[0]
    stretch = jnp.sqrt(rows) / jnp.where(kept, singular, jnp.inf)
    return stretch[:, None] * directions, kept.sum(dtype=x.dtype)


def _basis(x: Float[Array, "row input"], whitening: Array) -> Float[Array, "term row"]:
    return jnp.concatenate([jnp.ones_like(x[:, :1]).T, matmul(whitening, x.T)])


def _bootstrap(bits: UInt32[Array, " row"], mask: Bool[Array, " row"]) -> Int[Array, " row"]:
    """How often each row is drawn, in as many draws from the masked rows as there are of them."""
    rank = jnp.cumsum(mask)
    drawn = (bits % rank[-1].astype(bits.dtype)).astype(rank.dtype)
    counts = jnp.zeros_like(rank).at[drawn].add(jnp.arange(mask.size) < rank[-1])
    return jnp.where(mask, counts[rank - 1], 0)
