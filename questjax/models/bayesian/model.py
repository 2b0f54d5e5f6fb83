"""A Bayesian mixture of normals whose weights, means and scales vary smoothly with the inputs."""

import logging
import numbers
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.models.bayesian import chains
from questjax.models.bayesian.bumps import Bumps, place_bumps
from questjax.models.inputs import TrainingSet, prepare
from questjax.models.products import einsum
from questjax.models.rows import members_at
from questjax.models.units import Split, Units
from questjax.runtime import if_known, lenient, stage

log = logging.getLogger("questjax")

# Prior standard deviations of the coefficients of (logit, mean, log scale), on standardised data,
# for the constant, the inputs and the bumps. Each component has a part of its own, and all share
# another: components that together make one skewed peak then learn its course once.
OWN_PRIOR = ((1.0, 0.7, 0.7), (1.0, 0.5, 0.2), (0.7, 0.2, 0.15))
SHARED_PRIOR = ((0.0, 0.5, 0.7), (0.0, 1.0, 0.3), (0.0, 0.7, 0.2))
# A component explains only part of y's variance.
TYPICAL_LOG_SCALE = -1.0
# Where y is an exact function of x, a scale would otherwise fall to zero.
MIN_SCALE = 0.005
# Far outside the data a log scale grows without bound. This keeps the variance finite.
MAX_LOG_SCALE = 20.0
# A component's level and scale take two rows, and a third is the least that can test them.
ROWS_PER_COMPONENT = 3

# A mixture has poor local peaks that no sampler leaves, so a chain starts at the best of several.
STARTS = 4
START_SPREAD = 0.3  # as a share of the prior's
CLIMB_STEPS = 400
CLIMB_RATE = 0.1

# Beyond either, the draws can't be taken for the posterior's.
MAX_R_HAT, MAX_DIVERGENT_SHARE = 1.1, 0.01

# The coefficients over their prior's spread, so standard normal a priori.
Standard = Float[Array, "feature 3 component"]


class FittedBayesian(NamedTuple):
    """What `Bayesian.fit` returns."""

    units: Units
    bumps: Bumps
    coefficients: Float[Array, "member feature 3 component"]  # of logit, mean and log scale
    min_scale: Float[Array, ""]
    divergences: Int[Array, ""]  # among all draws after warm-up; 0 for SVI
    r_hat: Float[Array, ""]  # the largest, of the conditional's mean, spread and shape at a bump

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the chains agree: `r_hat` is at most 1.1."""
        return self.r_hat <= MAX_R_HAT

    @lenient
    def members(self, x: ArrayLike) -> GaussianMixture:
        """Each member's conditional density of y at each row of x: batch shape (rows, member)."""
        return members_at(_members, self, self.units.checked(x))


@dataclass(frozen=True, kw_only=True)
class Bayesian:
    """Posterior draws of a mixture Σₖ softmax(g(x))ₖ N(y; mₖ(x), exp(sₖ(x))²).

    Each of g, m and s is affine in x plus `bumps` Gaussian bumps, with normal priors. Each of the
    `chains` gives `draws` draws: by NUTS after `warmup` more, or from its own fit of SVI. Of these,
    `members` evenly spaced ones are kept. Chains may label the components differently; neither the
    members nor R-hat depend on the labels.
    """

    members: int = 20
    components: int = 3
    bumps: int = 16
    method: Literal["nuts", "svi"] = "nuts"
    chains: int = 2
    warmup: int = 150
    draws: int = 400

    def __post_init__(self) -> None:
        # Split R-hat needs a variance in each half of a chain, so four draws.
        least = {"members": 1, "components": 1, "bumps": 1, "chains": 1, "warmup": 1, "draws": 4}
        for name, low in least.items():
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or value < low:
                raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}")
        if self.method not in ("nuts", "svi"):
            raise ValueError(f"method must be 'nuts' or 'svi', not {self.method!r}")
        if self.members > self.chains * self.draws:
            raise ValueError(f"members must be at most chains * draws, not {self.members}")

    @lenient
    def fit(
        self, key: Array, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None = None
    ) -> FittedBayesian:
        """Learn from the rows that `mask` marks, or from all. No other row has any influence.

        It logs a warning if the chains disagree or diverge. Under `jit` or `vmap` it can't, so
        read the fit's `converged` and `divergences` there.
        """
        # No padding: the rows set the cost of every draw, and NUTS magnifies changes in rounding.
        data, units = prepare(x, y, mask, min_rows=ROWS_PER_COMPONENT * self.components)
        fitted = _fit(key, data, units, model=self)
        if_known(fitted, partial(_warn_if_unconverged, draws=self.chains * self.draws))
        return fitted


def _warn_if_unconverged(fitted: FittedBayesian, draws: int) -> None:
    """Through the log, since programs that turn warnings into errors must keep their fits."""
    if not fitted.converged:
        log.warning(
            f"the Bayesian model's chains disagree (R-hat {fitted.r_hat:.2f}), so its members are "
            "not draws from one posterior: try more draws, fewer components, or the networks"
        )
    if (divergences := int(fitted.divergences)) > MAX_DIVERGENT_SHARE * draws:
        log.warning(
            f"{divergences} of the Bayesian model's {draws} draws diverged, so its members may "
            "miss a part of the posterior: try fewer components, or the networks"
        )


class _Posterior(NamedTuple):
    """The prior and the data."""

    own: Float[Array, "feature 3 1"]
    shared: Float[Array, "feature 3 1"]
    features: Float[Array, "row feature"]
    min_scale: Float[Array, ""]
    data: TrainingSet

    def coefficients(self, standard: Standard) -> Array:
        """Each component's have variance own² + shared², and any two have covariance shared²."""
        common = jnp.sqrt(self.own**2 + standard.shape[-1] * self.shared**2)
        return self.own * standard + (common - self.own) * standard.mean(-1, keepdims=True)

    def outputs(self, standard: Standard) -> Float[Array, "3 component row"]:
        return einsum("fpc,rf->pcr", self.coefficients(standard), self.features)

    def log_likelihood(self, outputs: Float[Array, "3 component row"]) -> Array:
        """Up to a constant. Rows lie on the last axis, the one that the processor vectorises."""
        logits, loc, scale = outputs[0], outputs[1], _scale(outputs[2], self.min_scale)
        joint = logits - 0.5 * jnp.square((self.data.y - loc) / scale) - jnp.log(scale)
        by_row = jax.nn.logsumexp(joint, axis=0) - jax.nn.logsumexp(logits, axis=0)
        return by_row.sum(where=self.data.mask)

    def energy(self, standard: Standard) -> Array:
        return 0.5 * jnp.square(standard).sum() - self.log_likelihood(self.outputs(standard))


@stage("model")
def _fit(key: Array, data: TrainingSet, units: Units, *, model: Bayesian) -> FittedBayesian:
    bumps = place_bumps(data.x, data.mask, model.bumps)
    kinds = jnp.array([0] + [1] * data.x.shape[1] + [2] * model.bumps)
    own, shared = jnp.array([OWN_PRIOR, SHARED_PRIOR], data.y.dtype)[:, kinds, :, None]
    min_scale = jnp.maximum(data.rounding_noise(), MIN_SCALE)
    posterior = _Posterior(own, shared, bumps.features(data.x), min_scale, data)

    keys = jax.random.split(key, model.chains)
    draws, divergences = jax.lax.map(partial(_chain, model, posterior), keys)
    draws = draws.reshape(-1, *draws.shape[2:])

    r_hat = _r_hat(_evaluate(draws, bumps, min_scale, bumps.centres), model.chains)
    kept = jnp.array([(i + 1) * len(draws) // model.members - 1 for i in range(model.members)])
    return FittedBayesian(units, bumps, draws[kept], min_scale, divergences.sum(), r_hat)


def _r_hat(components: tuple[Array, ...], count: int) -> Array:
    """Over the conditionals of `count` chains. Coefficients would differ with the labels."""
    p = GaussianMixture(*components)
    centre, variance = (jnp.median(part, -1, keepdims=True) for part in (p.mean, p.variance))
    # Chains that split y differently among the components can still agree on both moments.
    shape = [p.cdf(centre + offset * jnp.sqrt(variance)) for offset in (-0.5, 0.5)]
    summaries = jnp.stack([p.mean, jnp.log(p.variance), *shape])
    return chains.split_r_hat(summaries.reshape(*summaries.shape[:2], count, -1)).max()


def _chain(model: Bayesian, posterior: _Posterior, key: Array) -> tuple[Array, Array]:
    """One chain's draws of the coefficients, and its number of divergences."""
    climb_key, sample_key = jax.random.split(key)
    peak = _climb(climb_key, posterior, model.components)
    whiten = _covariance_root(peak, posterior)
    start = jnp.zeros(peak.size)  # NumPyro's samplers work in JAX's default precision

    def standard(white: Array) -> Standard:
        return peak + einsum("ij,j->i", whiten, white.astype(peak.dtype)).reshape(peak.shape)

    def whitened_model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real, (), start.shape)
        value = standard(numpyro.sample(chains.WHITE, flat))
        numpyro.factor("prior", -0.5 * jnp.square(value).sum())
        numpyro.factor("y", posterior.log_likelihood(posterior.outputs(value)))

    if model.method == "nuts":
        white, diverged = chains.nuts(sample_key, whitened_model, start, model.warmup, model.draws)
    else:
        white, diverged = chains.svi(sample_key, whitened_model, start, model.draws), jnp.int32(0)
    return jax.vmap(lambda draw: posterior.coefficients(standard(draw)))(white), diverged


def _climb(key: Array, posterior: _Posterior, components: int) -> Standard:
    """The highest peak that Adam finds from a few random starts."""
    optimiser = optax.adam(optax.cosine_decay_schedule(CLIMB_RATE, CLIMB_STEPS))

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        standard, state = carry
        updates, state = optimiser.update(jax.grad(posterior.energy)(standard), state)
        return optax.apply_updates(standard, updates), state

    def climb(start: Standard) -> tuple[Standard, Array]:
        peak, _ = jax.lax.fori_loop(0, CLIMB_STEPS, step, (start, optimiser.init(start)))
        return peak, posterior.energy(peak)

    shape, dtype = (STARTS, *posterior.own.shape[:2], components), posterior.own.dtype
    starts = START_SPREAD * jax.random.normal(key, shape, dtype)
    # The components' levels start spread over y, so that each can find a branch of its own.
    starts = starts.at[:, 0, 1].add(jnp.linspace(-1, 1, components, dtype=dtype))
    peaks, energies = jax.lax.map(climb, starts)
    return peaks[jnp.nanargmin(energies)]


def _covariance_root(peak: Standard, posterior: _Posterior) -> Float[Array, "flat flat"]:
    """The symmetric square root of the posterior's covariance, from its curvature at `peak`.

    The curvature is the rows' summed squared scores. Unlike a mixture's Hessian, it is never
    negative.
    """
    slopes = jax.grad(posterior.log_likelihood)(posterior.outputs(peak))
    # The map to the coefficients is linear and symmetric, so it also carries scores back.
    scores = posterior.coefficients(einsum("rf,pcr->rfpc", posterior.features, slopes))
    scores = scores.reshape(len(scores), -1)
    curvatures, directions = jnp.linalg.eigh(einsum("ri,rj->ij", scores, scores))
    spreads = jax.lax.rsqrt(1 + jnp.maximum(curvatures, 0))
    return einsum("ik,jk->ij", directions * spreads, directions)


@stage()
def _members(fitted: FittedBayesian, x: Split) -> GaussianMixture:
    z = fitted.units.standardised(x)
    return fitted.units.mixture(*_evaluate(fitted.coefficients, fitted.bumps, fitted.min_scale, z))


def _evaluate(coefficients: Array, bumps: Bumps, min_scale: Array, x: Array) -> tuple[Array, ...]:
    """The weights, means and scales of the components, with axes (row, member, component)."""
    logits, loc, log_scale = einsum("mfpc,rf->prmc", coefficients, bumps.features(x))
    return jax.nn.softmax(logits), loc, _scale(log_scale, min_scale)


def _scale(log_scale: Array, min_scale: Array) -> Array:
    return min_scale + jnp.exp(jnp.minimum(log_scale + TYPICAL_LOG_SCALE, MAX_LOG_SCALE))
