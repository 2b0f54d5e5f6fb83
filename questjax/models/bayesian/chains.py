"""One chain of NUTS or one run of SVI on a whitened posterior, and the R-hat of several.

The model has one latent vector, at the site `WHITE`, whose posterior is roughly standard normal.
NumPyro's `MCMC` and its diagnostics work on the host; these run under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int
from numpyro.infer import NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import potential_energy

WHITE = "white"

# Above NUTS's usual 0.8, since a component's curvature changes with its weight.
TARGET_ACCEPTANCE = 0.9
# Bounds the cost of a draw at 63 gradients, enough to cross a whitened posterior.
MAX_TREE_DEPTH = 6
# Near the step at which adaptation ends, so that a short warm-up is enough.
FIRST_STEP = 0.1
# The guide starts at the peak and narrower than the posterior, so it has little way to go.
SVI_STEPS = 2000
SVI_RATE = 0.02
FIRST_GUIDE_SCALE = 0.3

Draws = Float[Array, "draw coordinate"]


def nuts(
    key: Array, model: Callable[[], None], start: Array, warmup: int, draws: int
) -> tuple[Draws, Int[Array, ""]]:
    """The draws after warm-up, and how many of them diverged."""
    kernel = NUTS(
        potential_fn=lambda white: potential_energy(model, (), {}, {WHITE: white}),
        step_size=FIRST_STEP,
        adapt_mass_matrix=False,
        target_accept_prob=TARGET_ACCEPTANCE,
        max_tree_depth=MAX_TREE_DEPTH,
    )

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    first = kernel.init(key, warmup, start, (), {})
    _, (white, diverged) = jax.lax.scan(step, first, length=warmup + draws)
    return white[warmup:], diverged[warmup:].sum()


def svi(key: Array, model: Callable[[], None], start: Array, draws: int) -> Draws:
    """Draws from a fitted normal guide, which is diagonal in the whitened coordinates."""
    fit_key, draw_key = jax.random.split(key)
    at_start = init_to_value(values={WHITE: start})
    guide = AutoNormal(model, init_loc_fn=at_start, init_scale=FIRST_GUIDE_SCALE)
    optimiser = optax.adam(optax.cosine_decay_schedule(SVI_RATE, SVI_STEPS))
    result = SVI(model, guide, optimiser, Trace_ELBO()).run(
        fit_key, SVI_STEPS, progress_bar=False, stable_update=True
    )
    return guide.sample_posterior(draw_key, result.params, sample_shape=(draws,))[WHITE]


def split_r_hat(values: Float[Array, "*batch chain draw"]) -> Float[Array, "*batch"]:
    """Gelman and Rubin's ratio of pooled to within-chain spread, over the halves of the chains."""
    half = values.shape[-1] // 2
    halves = jnp.concatenate([values[..., :half], values[..., -half:]], axis=-2)
    within, between = halves.var(-1, ddof=1).mean(-1), halves.mean(-1).var(-1, ddof=1)
    return jnp.sqrt((half - 1) / half + between / within)
