"""How JAX runs the library: plain or traced, in chunks, padded, on devices, compiled and cached.

There is no mathematics here. The rest of the library imports these names and nothing else of it.
"""

from questjax.runtime import loops, tracing, trees
from questjax.runtime.batching import Rows, over_blocks, over_items, over_rows, over_shared
from questjax.runtime.chunking import RowSize, padded_length, rounded_up
from questjax.runtime.closures import traced
from questjax.runtime.control import escalate, shortcut, unless_zero, when
from questjax.runtime.devices import Shape
from questjax.runtime.double import in_double
from questjax.runtime.files import replacing
from questjax.runtime.fusion import fused
from questjax.runtime.hoisting import hoisted
from questjax.runtime.host import as_float, if_known, lenient
from questjax.runtime.lapack import without_lapack
from questjax.runtime.stacks import Stack, capacity_for, collect
from questjax.runtime.stages import interpreted, pipeline, stage
from questjax.runtime.tangents import nan_derivative, no_derivative
from questjax.runtime.trees import STATIC, record

__all__ = [
    "STATIC",
    "RowSize",
    "Rows",
    "Shape",
    "Stack",
    "as_float",
    "capacity_for",
    "collect",
    "escalate",
    "fused",
    "hoisted",
    "if_known",
    "in_double",
    "interpreted",
    "lenient",
    "loops",
    "nan_derivative",
    "no_derivative",
    "over_blocks",
    "over_items",
    "over_rows",
    "over_shared",
    "padded_length",
    "pipeline",
    "record",
    "replacing",
    "rounded_up",
    "shortcut",
    "stage",
    "traced",
    "tracing",
    "trees",
    "unless_zero",
    "when",
    "without_lapack",
]
