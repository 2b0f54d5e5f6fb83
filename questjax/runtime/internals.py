"""Every name of JAX's that is private, experimental or meant for extensions.

A new version of JAX may move any of them, and then only this file has to follow.
"""

import contextlib
import importlib
import pickle
from typing import Any

import jax
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    Var,
    get_opaque_trace_state,
    jaxprs_in_params,
)
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "Primitive",
    "ShapedArray",
    "SymbolicZero",
    "Tracer",
    "Var",
    "ad",
    "batching",
    "custom_vmap",
    "dce_jaxpr",
    "eval_jaxpr",
    "jaxprs_in_params",
    "mlir",
]

# Where versions of JAX keep the function that sets an attribute on a call.
METADATA_HOMES = "jax.experimental.xla_metadata", "jax.experimental.scheduling_groups"

with eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether this thread is under any of `jit`, `vmap` and `grad`."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def metadata_call() -> Any:
    for home in METADATA_HOMES:
        with contextlib.suppress(ImportError, AttributeError):
            return importlib.import_module(home).xla_metadata_call
    raise ImportError("this JAX has no xla_metadata_call")


def serialised(executable: jax.stages.Compiled) -> bytes:
    from jax.experimental.serialize_executable import serialize

    return pickle.dumps(serialize(executable))


def deserialised(content: bytes, device: Any) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    code, inputs, outputs = pickle.loads(content)
    return deserialize_and_load(code, inputs, outputs, device.client, execution_devices=[device])
