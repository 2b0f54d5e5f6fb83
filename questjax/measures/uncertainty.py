"""All twelve measures of an ensemble in one pass."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells import atom, kinds, space
from questjax.cells.partition import Pair, Partition
from questjax.densities import mixtures, structure
from questjax.densities.arguments import as_float, common_shape, require
from questjax.densities.predictive import member_shape
from questjax.densities.structure import Shape
from questjax.measures import baselines, epistemic, moments, penalty
from questjax.measures import theta as thetas
from questjax.measures.divergences import Divergence
from questjax.measures.members import over_members
from questjax.measures.total import PAIR_COPIES, check_pair, check_penalty, with_caveat
from questjax.regions import overlap, queries, volumes
from questjax.runtime import host
from questjax.runtime.batching import Rows, rounded_up

# The twelve measures are wanted to three figures, not four, so they take this share of the usual
# resolution.
RESOLUTION = 0.5
MAX_PENALTY = 1e3
# Members in a chunk, if their moments are finite and in closed form. A plain call fills it up.
CLOSED_CHUNK, TRACED_CLOSED_CHUNK = 1 << 14, 1 << 20


class Decomposition(NamedTuple):
    aleatoric: Float[Array, "*batch"]
    epistemic: Float[Array, "*batch"]
    total: Float[Array, "*batch"]


class Uncertainty(NamedTuple):
    """Four families of measures, each with an aleatoric, an epistemic and a total part."""

    variance: Decomposition
    entropy: Decomposition
    local: Decomposition
    integrated: Decomposition


class OfTruth(NamedTuple):
    """What depends on the truth's cells."""

    entropy: Array
    volume: Array
    total: Array
    integrated_volume: Array
    integrated_total: Array


class Settings(NamedTuple):
    divergence: str = "tv"
    resolution: float = 1.0
    integrals: bool = True


def uncertainty(
    members: Distribution,
    truth: Distribution | None = None,
    *,
    alpha: ArrayLike = 0.1,
    theta: ArrayLike | None = None,
    divergence: Divergence = "tv",
    max_penalty: ArrayLike = MAX_PENALTY,
    resolution: float = 1.0,
) -> Uncertainty:
    """The twelve measures of `members`, which lie on the last batch axis.

    With no `truth`, each member is the truth in turn, and the results are averaged. `theta`, of
    shape (..., member, coordinate), replaces each member's mean and log standard deviation as its
    point in the second-order distribution. The local measures have shape batch + alpha. Members
    may be over vectors of two or three coordinates, whose variances are traces. Under `jit`, a
    measure that is not used is not computed.

    >>> import numpyro.distributions as dist
    >>> members = dist.Normal(np.array([0.0, 0.1, 0.3]), np.array([1.0, 1.2, 0.9]))
    >>> round(float(uncertainty(members).local.aleatoric), 2)
    3.4
    """
    return _checked(members, truth, alpha, theta, max_penalty, Settings(divergence, resolution))


def without_integrals(
    members: Distribution, truth: Distribution | None = None, *, alpha: ArrayLike = 0.1
) -> Uncertainty:
    """In half the time, with NaN for the integrated aleatoric and total measures."""
    return _checked(members, truth, alpha, None, MAX_PENALTY, Settings(integrals=False))


def _checked(
    members: Any, truth: Any, alpha: Any, theta: Any, max_penalty: Any, settings: Settings
) -> Uncertainty:
    shape, resolution = member_shape(members), settings.resolution
    queries.check_density(members, resolution, "refused below", "members")
    if space.is_monte_carlo(members):
        raise ValueError(
            f"members has {space.dimension(members)} dimensions, and uncertainty takes at most "
            f"{space.MOST_LATTICE_DIMENSIONS}: measure some of the coordinates, or use "
            "alpha_volume and total_uncertainty, which give Monte Carlo estimates with a key"
        )
    if truth is None:
        queries.check_bounds(members)
    else:
        check_pair(truth, members, "members", resolution, None)
        common_shape(truth=structure.batch_shape(truth), members=shape[:-1])
    if theta is not None:
        require(theta, np.isfinite, "theta must be finite")
        theta = as_float(theta)
        if (
            theta.shape[-2:-1] != shape[-1:]
            or not 1 <= theta.shape[-1] <= epistemic.MOST_COORDINATES
        ):
            raise ValueError(
                f"theta must have shape (..., {shape[-1]}, coordinates), not {theta.shape}; for "
                f"more than {epistemic.MOST_COORDINATES} coordinates use posterior_volume"
            )
        common_shape(theta=theta.shape[:-2], members=shape[:-1])
    alpha, cap = queries.check_alpha(alpha), check_penalty(settings.divergence, max_penalty)
    found = _uncertainty(members, truth, alpha, theta, cap, settings=settings)
    total = with_caveat(found.integrated.total, members, max_penalty)
    return found._replace(integrated=found.integrated._replace(total=total))


@queries.staged("settings")
def _uncertainty(
    members: Distribution,
    truth: Distribution | None,
    alpha: Array,
    theta: Array | None,
    cap: Array,
    *,
    settings: Settings,
) -> Uncertainty:
    shape = np.broadcast_shapes(
        structure.batch_shape(members)[:-1],
        () if truth is None else structure.batch_shape(truth),
        () if theta is None else theta.shape[:-2],
    )
    alpha, cap = queries.for_all_rows(alpha, shape), queries.for_all_rows(cap, shape)
    found, information = _first_order(members, truth, alpha, cap, shape, settings)
    variance, error, spread, integrated_spread = second_order(
        members, truth, alpha, theta, shape, settings.resolution
    )
    variance, error = (a.astype(information.dtype) for a in (variance, error))
    return Uncertainty(
        variance=Decomposition(variance, error, variance + error),
        entropy=Decomposition(found.entropy, information, found.entropy + information),
        local=Decomposition(found.volume, spread, found.total),
        integrated=Decomposition(
            found.integrated_volume, integrated_spread, found.integrated_total
        ),
    )


def _first_order(
    members: Distribution, truth: Any, alpha: Array, cap: Array, shape: Shape, settings: Settings
) -> tuple[OfTruth, Array]:
    """What the truth and the predictive give, and the divergence of the one from the other."""
    settings = settings._replace(resolution=RESOLUTION * settings.resolution)

    def cells(p: Distribution, rows: Rows, alpha: Array, moment: float = 1.0) -> Partition:
        accuracy = queries.accuracy(rows, settings.resolution, alpha)
        return kinds.partition(p, rows, accuracy._replace(moment=moment))

    def as_truth(rows: Rows, member: Distribution, context: Any) -> OfTruth:
        q, (alpha, cap) = context
        p = cells(member := mixtures.padded(member, rows), rows, alpha)
        return _of_truth(rows, member, p, q, overlap.paired(p, q), alpha, cap, settings)

    def work(rows: Rows, members: Distribution, truth: Any, alpha: Array, cap: Array) -> Any:
        predictive = mixtures.padded(atom.mixture(members), rows)
        q = cells(predictive, rows, alpha)
        if truth is not None:
            # A divergence from a lighter tail grows as a variance does. All else needs only a mean.
            pair = overlap.paired(p := cells(truth, rows, alpha, moment=2.0), q)
            divergence = baselines.kullback_leibler(truth, predictive, p, q, pair)
            return _of_truth(rows, truth, p, q, pair, alpha, cap, settings), divergence
        each = over_members(as_truth, members, rows, settings.resolution, (q, (alpha, cap)))
        found, xp = jax.tree.map(_mean, each), host.namespace(each)
        mutual_information = host.to_host(baselines.entropy(predictive, q)) - found.entropy
        return found, xp.maximum(mutual_information, 0)

    densities = atom.mixture(members), members if truth is None else truth
    chunk = min(kinds.chunk_size(p, settings.resolution, PAIR_COPIES) for p in densities)
    own = (structure.batch_shape(members)[-1:],)
    return queries.map_densities(work, shape, members, truth, alpha, cap, chunk=chunk, own=own)


def _of_truth(
    rows: Rows,
    truth: Distribution,
    p: Partition,
    q: Partition,
    pair: Pair,
    alpha: Array,
    cap: Array,
    settings: Settings,
) -> OfTruth:
    divergence, resolution, integrals = settings
    integrated: Any = [np.full(rows.shape, np.nan, rows.dtype)] * 2
    if integrals:
        area = volumes.area(p, resolution)
        integrated = penalty.integrated(
            p, q, pair, area, cap, divergence=divergence, resolution=resolution
        )
    local = queries.each(
        lambda a: penalty.local(p, q, pair, a, cap, divergence, resolution), rows, alpha
    )
    return OfTruth(baselines.entropy(truth, p), *local, *integrated)


def second_order(
    members: Distribution, truth: Any, alpha: Array, theta: Any, shape: Shape, resolution: float
) -> tuple[Array, ...]:
    """The aleatoric and epistemic variances, and the local and integrated volumes of q over θ."""

    def work(rows: Rows, members: Distribution, truth: Distribution | None) -> Any:
        found, points = thetas.described(members, rows, resolution)
        if truth is None:
            scatter = (found.mean - found.mean[..., :1, :]).var(-2).sum(-1)
            return found.variance.mean(-1), scatter, points
        true = host.to_host(moments.of(truth, rows, resolution))
        error = (found.mean - true.mean[..., None, :]).mean(-2)
        return true.variance, (error**2).sum(-1), points

    *_, count = structure.batch_shape(members)
    densities = [members] if truth is None else [members, truth]
    if all(moments.are_closed(p, finite=True) for p in densities):
        most = CLOSED_CHUNK if host.is_plain(()) else TRACED_CLOSED_CHUNK
        chunk = max(most // rounded_up(count), 1)
    else:
        chunk = min(kinds.chunk_size(p, resolution) for p in [atom.mixture(members), *densities])
    *variances, points = queries.map_densities(
        work, shape, members, truth, chunk=chunk, own=((count,),)
    )
    xp, points = host.namespace(points), points if theta is None else thetas.given(theta)
    values, noise = points.values, points.noise
    points = thetas.Theta(
        xp.broadcast_to(values, shape + values.shape[-2:]),
        xp.broadcast_to(noise, shape + noise.shape[-1:]),
    )
    variances = [xp.broadcast_to(a, shape) for a in variances]
    return *variances, *epistemic.volumes_of(points, alpha, resolution)


def _mean(values: Array) -> Array:
    """Over the members. NumPy's sum over a first axis would drift in float32."""
    dtype = np.float64 if isinstance(values, np.ndarray) else None
    return values.mean(0, dtype).astype(values.dtype)
