"""Why a row is NaN."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.cells import causes
from questjax.cells.causes import Cause
from questjax.cells.partition import Partition
from questjax.densities import structure
from questjax.regions import queries, search, volumes
from questjax.regions.search import Solution
from questjax.runtime import Rows, as_float, if_known, pipeline, record, stage


@record
class Diagnosis:
    """A `Cause` for each row. It prints in words, and can be indexed and compared with a cause."""

    code: Array

    @property
    def resolved(self) -> Array:
        return self == Cause.RESOLVED

    def __eq__(self, other: Any) -> Any:
        return self.code == (other.code if isinstance(other, Diagnosis) else int(other))

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Diagnosis":
        return Diagnosis(self.code[index])

    def __iter__(self) -> Any:
        return map(Diagnosis, self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __repr__(self) -> str:
        return if_known(self.code, _in_words, f"Diagnosis({self.code})")


def diagnose(
    p: Distribution,
    alpha: ArrayLike | None = None,
    *,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Diagnosis:
    """For each row of `p`: resolved, or why its results are NaN, and what to do.

    That is for its region at each `alpha` or, with none, for the density as a whole and its
    integrated volume. For an ensemble, diagnose its members and its `predictive`.

    >>> import numpyro.distributions as dist
    >>> found = diagnose(dist.Normal(0.0, np.array([1.0, np.nan]), validate_args=False))
    >>> found[0], bool(found[1] == Cause.BAD_PARAMETERS)
    (resolved, True)
    """
    p, _ = queries.centred(p, resolution, "optional")
    alpha = None if alpha is None else as_float(alpha)
    return Diagnosis(_causes(p, alpha, queries.key_data(key), resolution=resolution))


@pipeline("resolution")
def _causes(p: Distribution, alpha: Any, key: Any, *, resolution: float) -> Array:
    def of_whole(rows: Rows, partition: Partition) -> Array:
        return _of_area(partition, volumes.area(partition, resolution))

    def of_regions(rows: Rows, partition: Partition, alpha: Array) -> Array:
        def answer(alpha: Array) -> Array:
            solution = search.solve(partition, alpha, search.tolerance_at(resolution))
            return _of_region(partition, alpha, solution)

        return queries.each(answer, rows, alpha)

    if alpha is None:
        return queries.ask(of_whole, p, resolution=resolution, key=key)
    alpha = queries.for_all_rows(alpha, structure.batch_shape(p))
    return queries.ask(of_regions, p, alpha, resolution=resolution, key=key)


@stage()
def _of_area(partition: Partition, area: volumes.Area) -> Array:
    failures = {Cause.MISSING_MASS: partition.missing > 0} | volumes.area_failures(partition, area)
    return _first(partition, failures, area.whole)


@stage()
def _of_region(partition: Partition, alpha: Array, solution: Solution) -> Array:
    failures = volumes.region_failures(partition, alpha, solution.knot)
    return _first(partition, failures, solution.knot.volume)


def _first(partition: Partition, failures: dict[Cause, Any], volume: Array) -> Array:
    found = causes.first(failures | {Cause.OVERFLOW: volumes.overflows(partition, volume)})
    return jnp.where(partition.resolved, found, partition.cause)


def _in_words(codes: np.ndarray) -> str:
    if not codes.ndim:
        return str(Cause(int(codes)))
    lines = []
    for code in np.unique(codes):
        rows = np.argwhere(codes == code)
        first = ", ".join(map(str, rows[0]))
        lines.append(f"{len(rows)} of {codes.size} rows, first [{first}]: {Cause(code)!s}")
    return "\n".join(lines)
