"""Any density in several dimensions, from its draws.

In two or three dimensions the points are lattices, one placed over each part of a mixture that is
fitted to draws. Beyond that they are the draws themselves, and results are Monte Carlo estimates.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.util import sum_rightmost

from questjax.cells import space
from questjax.cells.causes import Cause
from questjax.cells.partition import Accuracy, Partition, Source, summarised
from questjax.cells.space.points import Points
from questjax.densities import ellipses, structure
from questjax.densities.evaluation import log_density
from questjax.runtime import Rows, RowSize, Stack, capacity_for, record, stage, without_lapack

POINTS_PER_LATTICE = 1 << 14
MONTE_CARLO_DRAWS = 1 << 16
# With their positions, the points of a row count as this many cells.
ROW = 1 << 20
# The mixture that places the lattices: its draws, its parts where the density doesn't say, and
# its rounds of EM. It need not converge, as the weights correct for whatever it is.
FIT_DRAWS = 4096
FIT_PARTS = 12
FIT_ROUNDS = 20
# Its parts are Student's t with these degrees of freedom, so that outliers don't stretch them.
FIT_FREEDOM = 4.0
# One more lattice, this many times wider than the first, reaches into heavy tails.
TAIL_WIDTH = 30.0
# The mass must be spread over about this many points.
FEWEST_POINTS = 1000
# The smallest α leaves this many draws outside a region.
DRAWS_OUTSIDE = 30


@record
class LogDensity:
    """The log density of `p` as a pytree, which programs can hand to each other."""

    p: Distribution

    def __call__(self, y: Array) -> Array:
        return log_density(self.p, y).astype(y.dtype)


def claims(p: Distribution) -> bool:
    return True


def row_size(p: Distribution, resolution: float, copies: int) -> RowSize:
    return RowSize(*[round(ROW * max(resolution, 1))] * 2)


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    if space.is_monte_carlo(p):
        count = math.ceil(MONTE_CARLO_DRAWS * accuracy.resolution)
        return of_draws(p, key, rows=rows, count=count)
    points = POINTS_PER_LATTICE * accuracy.resolution * (4 if _parts(p) < 4 else 1)
    return _of_lattices(p, rows=rows, each=capacity_for(math.ceil(points)))


@stage("rows", "count")
def of_draws(p: Distribution, key: Array | None, *, rows: Rows, count: int) -> Partition:
    """Each of at least `count` draws stands for the same mass. `key` holds a key's data."""
    count = capacity_for(count)
    key = jax.random.key(0) if key is None else jax.random.wrap_key_data(key, impl="threefry2x32")
    y = _draws(p, rows, key.ravel()[0], count)
    log_width = -lax.stop_gradient(LogDensity(p)(y)) - math.log(count)
    return _summarised(p, rows, y, log_width, DRAWS_OUTSIDE / count)


@stage("rows", "each")
def _of_lattices(p: Distribution, *, rows: Rows, each: int) -> Partition:
    return _summarised(p, rows, *_lattices(p, rows, each), space.LATTICE_FLOOR)


def _summarised(p: Distribution, rows: Rows, y: Array, log_width: Array, floor: float) -> Partition:
    widths, levels = lax.stop_gradient((log_width, LogDensity(p)(y)))
    masses = jnp.nan_to_num(jnp.exp(widths + levels), posinf=0)
    # The exponential of the entropy is a unit in which no volume or density overflows.
    log_unit = -jnp.where(masses > 0, masses * levels, 0).sum(0)
    return summarised(
        Stack(Points.from_logs(widths, levels, log_unit), len(y), dense=True),
        Source(LogDensity(p), sites=(y, log_width), differentiated=rows.differentiated),
        {
            Cause.BAD_PARAMETERS: ~structure.is_valid(p),
            Cause.TOO_FEW_POINTS: (masses**2).sum(0) > 2 / FEWEST_POINTS,
        },
        tolerance=space.MASS_TOLERANCE,
        floor=floor,
        log_unit=log_unit,
        tail=floor,
    )


def _draws(p: Distribution, rows: Rows, key: Array, count: int) -> Array:
    draws = lax.stop_gradient(without_lapack(lambda: p.sample(key, (count,)))).astype(rows.dtype)
    draws = jnp.expand_dims(
        draws, tuple(range(1, 2 + len(rows.shape + p.event_shape) - draws.ndim))
    )
    return jnp.broadcast_to(draws, (count, *rows.shape, *p.event_shape))


def _parts(p: Distribution) -> int:
    if structure.behaves_as(p, dist.MixtureSameFamily, dist.MixtureGeneral):
        return p.mixture_size * _parts_per_component(p)
    return FIT_PARTS


def _parts_per_component(p: Distribution) -> int:
    general = isinstance(p, dist.MixtureGeneral)
    each = p.component_distributions if general else [p.component_distribution]
    return 1 if all(ellipses.count(c) == 1 for c in each) else FIT_PARTS // 3


def _lattices(p: Distribution, rows: Rows, each: int) -> tuple[Array, Array]:
    """Positions and the log of the volume that each stands for."""
    transform, d, key = biject_to(p.support), space.dimension(p), jax.random.key(0)
    if structure.behaves_as(p, dist.MixtureSameFamily, dist.MixtureGeneral):
        # Each component is drawn by itself, so that none is missed however light it is.
        draws = lax.stop_gradient(without_lapack(lambda: p.component_sample(key, (FIT_DRAWS,))))
        groups = jnp.moveaxis(draws, -1 - len(p.event_shape), 0).astype(rows.dtype)
        groups = jnp.expand_dims(
            groups, tuple(range(2, 4 + len(rows.shape + p.event_shape) - 1 - groups.ndim))
        )
        groups = jnp.broadcast_to(groups, (len(groups), FIT_DRAWS, *rows.shape, *p.event_shape))
    else:
        groups = _draws(p, rows, key, FIT_DRAWS)[None]
    free = lax.stop_gradient(transform.inv(groups)).reshape(len(groups), FIT_DRAWS, -1, d)
    unit = jnp.asarray(_unit_lattice(each, d), rows.dtype)

    def for_row(groups: Array) -> tuple[Array, Array]:
        centres, factors = jax.vmap(lambda draws: _fit(draws, _parts(p) // len(groups)))(groups)
        centres, factors = centres.reshape(-1, d), factors.reshape(-1, d, d)
        widest = jnp.argmax(_log_det(factors))
        centres = jnp.concatenate([centres, centres[widest][None]])
        factors = jnp.concatenate([factors, TAIL_WIDTH * factors[widest][None]])
        positions = centres[:, None] + jnp.einsum("kij,nj->kni", factors, unit, precision="highest")
        positions = positions.reshape(-1, d)

        def add(crowding: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
            ratio = (_squared_distances(positions, *part) / d) ** (d / 2)
            return jnp.logaddexp(crowding, -2 * jnp.log1p(ratio) - _log_det(part[1])), None

        crowding, _ = lax.scan(
            add, jnp.full(len(positions), -jnp.inf, rows.dtype), (centres, factors)
        )
        log_ball = d / 2 * math.log(math.pi * d) - math.lgamma(d / 2 + 1)
        return positions, log_ball - math.log(len(unit)) - crowding

    free, log_width = jax.vmap(for_row, 2, 1)(free)
    free = free.reshape(-1, *rows.shape, *space.free_shape(p))
    positions = transform(free)
    stretch = transform.log_abs_det_jacobian(free, positions)
    stretch = sum_rightmost(stretch, len(p.event_shape) - transform.codomain.event_dim)
    return positions, log_width.reshape(-1, *rows.shape) + stretch


def _unit_lattice(count: int, d: int) -> np.ndarray:
    """Evenly spread points with density ∝ 1 / (1 + (r / √d)^d)², one at each quantile of r."""
    index = np.arange(count)
    share = (index + 0.5) / count
    radius = math.sqrt(d) * (share / (1 - share)) ** (1 / d)
    return radius[:, None] * space.directions(index, d)


def _fit(draws: Array, parts: int) -> tuple[Array, Array]:
    """The centres and Cholesky factors of a mixture of Student's t, by EM."""
    d = draws.shape[-1]
    # Draws that rounded onto a bound have no free coordinates.
    finite = jnp.isfinite(draws).all(-1)
    draws = jnp.where(finite[:, None], draws, draws[finite.argmax()])

    def estimate(shares: Array, pulls: Array) -> tuple[Array, Array]:
        weights = shares * pulls + 1e-12
        centre = draws[0] + (weights[:, None] * (draws - draws[0])).sum(0) / weights.sum()
        # A QR factor keeps the thin direction that a covariance in float32 would lose.
        scaled = (draws - centre) * jnp.sqrt(weights / (shares.sum() + 1e-6))[:, None]
        factor = jnp.linalg.qr(scaled, mode="r").T
        return centre, factor * jnp.sign(jnp.diag(factor))

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres, factors, sizes = state
        distances = jax.vmap(lambda *part: _squared_distances(draws, *part))(centres, factors)
        fits = -(FIT_FREEDOM + d) / 2 * jnp.log1p(distances / FIT_FREEDOM)
        shares = jax.nn.softmax(fits + (jnp.log(sizes) - _log_det(factors))[:, None], 0)
        new = jax.vmap(estimate)(shares, (FIT_FREEDOM + d) / (FIT_FREEDOM + distances))
        # A part with a handful of draws would collapse onto them.
        enough = (shares.sum(1) > 10 * d) & jnp.isfinite(_log_det(new[1]))
        centres = jnp.where(enough[:, None], new[0], centres)
        return centres, jnp.where(enough[:, None, None], new[1], factors), shares.sum(1) + 1

    ones = jnp.ones(len(draws), draws.dtype)
    _, factor = estimate(ones, ones)

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        centre = draws[jax.random.categorical(key, jnp.log(nearest))]
        return jnp.minimum(nearest, _squared_distances(draws, centre, factor)), centre

    _, centres = lax.scan(seed, 1e3 * ones, jax.random.split(jax.random.key(0), parts))
    start = centres, jnp.broadcast_to(factor / parts, (parts, d, d)), ones[:parts]
    return lax.fori_loop(0, FIT_ROUNDS, improve, start)[:2]


def _squared_distances(positions: Array, centre: Array, factor: Array) -> Array:
    white = without_lapack(lambda: solve_triangular(factor, (positions - centre).T, lower=True))
    return (white**2).sum(0)


def _log_det(factors: Array) -> Array:
    return jnp.log(jnp.diagonal(factors, axis1=-2, axis2=-1)).sum(-1)
