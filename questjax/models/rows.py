"""Rows in few distinct numbers, so that a table of a new length needs no new program."""

from collections.abc import Callable
from typing import Any, TypeVar

from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.models.units import Split
from questjax.runtime import over_shared

D = TypeVar("D", bound=Distribution)


def room_for(rows: int, least: int, per_doubling: int) -> int:
    """The first size from `least` on that holds `rows`, with `per_doubling` sizes to a doubling.

    >>> [room_for(rows, 256, 4) for rows in (9, 256, 257, 1000, 1025)]
    [256, 256, 320, 1024, 1280]
    """
    rows = max(rows, least)
    step = 2 ** ((rows - 1).bit_length() - 1) // per_doubling
    return rows + -rows % step


def members_at(members: Callable[[Any, Split], D], fitted: Any, x: Split) -> D:
    """`members(fitted, x)`, by one program for any number of rows."""
    found = over_shared(members, fitted, x)
    return structure.relabelled(found, (len(x.rounded), *found.batch_shape[1:]))
