"""How JAX runs the library: plain or traced, in chunks, padded, on devices, compiled and cached.

There is no mathematics here. The rest of the library imports these names and nothing else of it.
"""

from questjax.runtime import fusion, loops, tracing
from questjax.runtime.batching import (
    Rows,
    RowSize,
    escalate,
    over_rows,
    padded_length,
    rounded_up,
    shortcut,
)
from questjax.runtime.closures import traced
from questjax.runtime.compiling import interpreted, pipeline, stage
from questjax.runtime.devices import Shape
from questjax.runtime.files import replacing
from questjax.runtime.host import if_known
from questjax.runtime.loops import when
from questjax.runtime.rowwise import rowwise
from questjax.runtime.tangents import nan_derivative, no_derivative
from questjax.runtime.trees import STATIC, record

__all__ = [
    "STATIC",
    "RowSize",
    "Rows",
    "Shape",
    "escalate",
    "fusion",
    "if_known",
    "interpreted",
    "loops",
    "nan_derivative",
    "no_derivative",
    "over_rows",
    "padded_length",
    "pipeline",
    "record",
    "replacing",
    "rounded_up",
    "rowwise",
    "shortcut",
    "stage",
    "traced",
    "tracing",
    "when",
]
