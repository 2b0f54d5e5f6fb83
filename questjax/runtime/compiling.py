"""How a plain call is compiled: once for each kind of argument, with options that suit it."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from questjax.densities import structure
from questjax.densities.arguments import is_traced

F = TypeVar("F", bound=Callable[..., Any])

# With these, the engine's many small loops compile in half the time and run faster. JAX takes such
# options only for the outermost `jit`.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
}


def compiled(*static: str) -> Callable[[F], F]:
    """`jit`, which closes over the distributions instead if one of them is no pytree."""

    def decorate(function: F) -> F:
        inner = jax.jit(function, static_argnames=static)
        outer = functools.cache(
            lambda: jax.jit(function, static_argnames=static, compiler_options=_options())
        )
        compiling, seen = threading.Lock(), set()

        @functools.wraps(function)
        def call(*args: Any, **settings: Any) -> Any:
            outermost = not is_traced((args, jnp.negative(0)))
            if not all(structure.is_pytree(p) for p in args if structure.is_distribution(p)):
                options = _options() if outermost else None
                return jax.jit(lambda: function(*args, **settings), compiler_options=options)()
            if not outermost:
                return inner(*args, **settings)
            leaves, tree = jax.tree.flatten((args, settings))
            if (kind := (tree, *map(np.shape, leaves))) in seen:
                return outer()(*args, **settings)
            # Threads that come with new shapes take turns, or each would compile the same program.
            with compiling:
                results = outer()(*args, **settings)
                seen.add(kind)
            return results

        return call  # type: ignore[return-value]

    return decorate


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in CPU_OPTIONS.items() if on_cpu and is_known(name)}
