"""The axis on which a network learns each outcome: which warp, and what to do about ties."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from questjax.models.inputs import TrainingSet
from questjax.models.networks.network import Link
from questjax.models.networks.ramps import Ramps
from questjax.models.networks.warp import Candidates, Warp
from questjax.models.products import matmul

# A repeated value is blurred by this times its share of the rows, in spreads of the warped y.
TIE_BLUR = 0.2
# The regression that compares the warps sees at most this many rows, and costs their cube.
SAMPLE = 512
# Its ridge, and the least share of the features' sum of squares that float32 needs it to be.
RIDGE, MIN_RIDGE = 3.0, 1e-5
# A ramp spans 1, and a warped input several times that.
RAMP_WEIGHT = 3.0


def fit_link(
    key: Array, data: TrainingSet, ramps: Ramps, candidates: Candidates
) -> tuple[Float[Array, "row outcome"], Link]:
    """The outcomes to train on, and their link. `candidates` has a first axis of outcomes.

    As in Box and Cox (1964), the best warp is that under which y is likeliest given the inputs,
    as an additive fit plus normal noise. The shape of y alone would mislead: it follows the choice
    of rows, and prices that were picked evenly from cheap to dear are not skewed at all.
    """
    rows, used = _spread_sample(data.mask)
    x = data.x[rows]
    unexplained = _unexplained(jnp.hstack([x, RAMP_WEIGHT * ramps.heights(x)]), used)

    def one(y: Array, noise: Array, options: Candidates) -> tuple[Array, Link]:
        shares = unexplained(jax.vmap(options.warps.forward)(y[rows]))
        warp = options._replace(scores=options.scores - jnp.log(shares) / 2).best()
        return _soften_ties(y, noise, warp, data.mask)

    noise = jax.random.normal(key, data.y.shape, data.y.dtype)
    return jax.vmap(one, (1, 1, 0), (1, 0))(data.y, noise, candidates)


def _spread_sample(mask: Bool[Array, " row"]) -> tuple[Array, Array]:
    """Evenly spaced rows of the mask, and which of those places it had rows enough to fill."""
    places, count = jnp.arange(SAMPLE), mask.sum()
    whole, part = jnp.divmod(jnp.maximum(count, SAMPLE), SAMPLE)
    ranks = jnp.minimum(places * whole + places * part // SAMPLE, count - 1)
    return jnp.searchsorted(jnp.cumsum(mask), ranks + 1), places < count


def _unexplained(features: Array, used: Bool[Array, " row"]) -> Callable[[Array], Array]:
    """From columns to the share of each one's variance that a ridge regression fails to predict.

    Each row is predicted from the others. With K the features' Gram matrix and G = (K + ridge)⁻¹,
    those errors are G z / diag G, at a cost that hardly depends on the number of features.
    """
    where = used[:, None]

    def centred(columns: Array) -> Array:
        return jnp.where(where, columns - columns.mean(0, where=where, keepdims=True), 0)

    features, identity = centred(features), jnp.eye(len(used), dtype=features.dtype)
    gram = matmul(features, features.T)
    total = jnp.trace(gram)
    # A large constant feature refits the mean too. Else the row left out would leak into it.
    gram += jnp.where(where & where.T, RIDGE + total / used.sum(dtype=total.dtype), 0)
    ridge = jnp.maximum(RIDGE, MIN_RIDGE * total)
    root = _inverse_root(gram + ridge * identity)

    def shares(columns: Array) -> Array:
        z = centred(columns)
        errors = matmul(root.T, matmul(root, z)) / (root**2).sum(0)[:, None]
        # A rare outcome may be constant in the sample. Then no warp gains.
        tiny = jnp.finfo(z.dtype).eps
        return ((errors**2).sum(0) + tiny) / ((z**2).sum(0) + tiny)

    return shares


def _inverse_root(matrix: Array) -> Array:
    """The inverse Cholesky factor, row by row. Under `vmap`, LAPACK's batches can hang."""

    def add_row(k: Array, root: Array) -> Array:
        known = matmul(root, matrix[k])
        row = (-matmul(known, root)).at[k].set(1)
        return root.at[k].set(row * jax.lax.rsqrt(matrix[k, k] - (known**2).sum()))

    return jax.lax.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix))


def _soften_ties(y: Array, noise: Array, warp: Warp, mask: Array) -> tuple[Array, Link]:
    """Blur the values of y that recur, and keep the components wider than y's rounding.

    A spike on a repeated value, such as a zero, gains without limit as it narrows, and training
    would go on for its sake. Whole numbers would get a row of such spikes.
    """
    ordered = jnp.sort(jnp.where(mask, y, jnp.inf))
    gaps = jnp.diff(ordered)
    others = jnp.searchsorted(ordered, y, "right") - jnp.searchsorted(ordered, y) - 1
    blur = TIE_BLUR * others.astype(gaps.dtype) / mask.sum(dtype=gaps.dtype)
    _, slope = warp.inverse(warp.forward(y))
    return y + blur * slope * noise, Link(warp, gaps.min(where=gaps > 0, initial=jnp.inf) / 2)
