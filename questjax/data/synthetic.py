"""The paper's three synthetic processes, each with x uniform on [−2, 2] and mean sin πx.

A fourth, `bimodal_2d`, is ours: the bimodal process with two outcomes.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.skew_normal import SkewNormal
from questjax.runtime import as_float, lenient, stage

__all__ = ["PROCESSES", "conditional", "expert_features", "sample"]

PROCESSES = ("gaussian", "skewed", "bimodal")
IN_THE_PLANE = "bimodal_2d"

# The width of each bimodal peak. The gaussian process has the bimodal one's variance.
PEAK_SCALE = 0.2
# The widths of a peak in the plane, along the line between the peaks and across it.
PEAK_SCALES = 0.15, 0.3


@lenient
def conditional(process: str, x: ArrayLike) -> dist.Distribution:
    """The true density of y given x, with the shape of x as its batch shape.

    >>> conditional("bimodal", 0.0).loc.tolist()
    [-0.5, 0.5]
    """
    if process not in (names := (*PROCESSES, IN_THE_PLANE)):
        raise ValueError(f"process must be one of {', '.join(names)}, not {process!r}")
    x = as_float(x)
    mean, offset = jnp.sin(jnp.pi * x), 0.5 + jnp.abs(x)
    if process == "gaussian":
        return dist.Normal(mean, jnp.hypot(PEAK_SCALE, offset))
    if process == "bimodal":
        return GaussianMixture(0.5, jnp.stack([mean - offset, mean + offset], -1), PEAK_SCALE)
    if process == IN_THE_PLANE:
        return _in_the_plane(x, mean, offset)
    standard = SkewNormal(0.0, 1.0, 5 * jnp.sign(x) * jnp.sqrt(jnp.abs(x)))
    scale = (0.3 + 0.2 * jnp.abs(x)) / jnp.sqrt(standard.variance)
    return SkewNormal(mean - scale * standard.mean, scale, standard.skew)


@stage("process", "rows", small_loops=False)
def sample(
    key: Array, process: str, rows: int
) -> tuple[Float[Array, " row"], Float[Array, " row *outcome"]]:
    """Independent draws of x and y."""
    x_key, y_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (rows,), minval=-2.0, maxval=2.0)
    return x, conditional(process, x).sample(y_key)


@lenient
def expert_features(x: ArrayLike) -> Float[Array, "*row 3"]:
    """The inputs that the paper's affine experts see: x, sin πx and |x|."""
    x = as_float(x)
    return jnp.stack([x, jnp.sin(jnp.pi * x), jnp.abs(x)], -1)


def _in_the_plane(x: Array, mean: Array, offset: Array) -> dist.Distribution:
    """Two oval peaks at (sin πx, cos πx) ± offset · u, where u turns half a circle with x."""
    cos, sin = jnp.cos(jnp.pi * x / 4), jnp.sin(jnp.pi * x / 4)
    along, across = jnp.stack([cos, sin], -1), jnp.stack([-sin, cos], -1)
    centre, step = jnp.stack([mean, jnp.cos(jnp.pi * x)], -1), offset[..., None] * along
    axes = jnp.stack([along, across], -1) * jnp.array(PEAK_SCALES, x.dtype)
    covariance = jnp.matmul(axes, axes.mT, precision="highest")[..., None, :, :]
    peaks = dist.MultivariateNormal(jnp.stack([centre - step, centre + step], -2), covariance)
    return dist.MixtureSameFamily(dist.Categorical(jnp.full((*x.shape, 2), 0.5, x.dtype)), peaks)
