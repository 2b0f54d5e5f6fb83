"""A density given by the masses of bins."""

import numpy as np
from jax.typing import ArrayLike

from questjax.densities.arguments import common_shape, numbers, require
from questjax.densities.grid import GridDensity
from questjax.runtime import if_known, lenient


class Histogram(GridDensity):
    """The density that is flat within each bin, and zero beyond the outermost `edges`.

    Bins lie on the last axis and may have any widths. `masses` need not be normalised, and either
    argument may have batch axes.

    >>> round(float(Histogram([0, 1, 3], [3, 1]).mean), 4)
    0.875
    """

    @lenient
    def __init__(self, edges: ArrayLike, masses: ArrayLike) -> None:
        # In float64 where they can be seen, so that bins of one height still tie after the cast.
        ends, shares = (
            if_known(a, lambda known: known.astype(float), a)
            for a in (numbers(edges, "edges"), numbers(masses, "masses"))
        )
        if not (shares.ndim and shares.shape[-1]) or ends.shape[-1:] != (shares.shape[-1] + 1,):
            raise ValueError(
                "edges needs one more entry on its last axis than masses, which needs at least "
                f"one; their shapes are {ends.shape} and {shares.shape}"
            )
        common_shape(edges=ends.shape[:-1], masses=shares.shape[:-1])
        require(ends, np.isfinite, "edges must be finite")
        require(ends, lambda e: np.diff(e) > 0, "edges must ascend, with no repeats")
        require(shares, lambda m: np.isfinite(m) & (m >= 0), "masses must be finite and >= 0")
        require(shares, lambda m: m.max(-1) > 0, "masses must not all be zero")
        heights = shares / (ends[..., 1:] - ends[..., :-1])
        super().__init__(ends.repeat(2, -1)[..., 1:-1], heights.repeat(2, -1))
