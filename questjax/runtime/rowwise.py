"""A stage over any number of rows, whose other argument is shared by them all."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from questjax.runtime import host
from questjax.runtime.batching import RowSize, over_rows

T = TypeVar("T")


def rowwise(function: Callable[[Any, Any], T], shared: Any, rows: Any) -> T:
    """`function(shared, rows)`. In a plain call one program serves every number of rows."""
    count = len(jax.tree.leaves(rows)[0])
    if not count or not host.is_plain((shared, rows)):
        return function(shared, rows)
    return over_rows(lambda _, chunk: function(shared, chunk), (count,), rows, size=RowSize(1, 1))
