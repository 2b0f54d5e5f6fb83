"""Arguments and results as trees that are the same in every process."""

import dataclasses
import functools
import inspect
import operator
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.util import lazy_property

T = TypeVar("T")

STATIC = {"static": True}
# The packages whose code is the same wherever their version is.
LIBRARIES = {"abc", "builtins", "jax", "numpyro", "questjax", "typing"}

_overrides: weakref.WeakKeyDictionary[type, Any] = weakref.WeakKeyDictionary()


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree. Fields with the metadata `STATIC` hold no arrays."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@record
class Packed:
    """A distribution with its fields sorted. NumPyro's order changes with Python's hash seed."""

    fields: dict[str, Any]
    family: type[Distribution] = dataclasses.field(metadata=STATIC)
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(metadata=STATIC)


def is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution)


def distributions(tree: Any) -> list[Distribution]:
    return list(filter(is_distribution, jax.tree.leaves(tree, is_distribution)))


def parts(p: Distribution) -> Iterator[Distribution]:
    """`p` and every distribution inside it."""
    yield p
    for value in vars(p).values():
        for inner in _listed(value):
            if is_distribution(inner):
                yield from parts(inner)


def is_pytree(p: Distribution) -> bool:
    """Whether `p` survives being passed to `jit`. A user's class may not declare its fields."""

    def survives(part: Distribution) -> bool:
        declared = sum(field_names(type(part)), ())
        whole = is_numpyros(part) or all(k in declared or is_lazy(part, k) for k in vars(part))
        # The base of NumPyro's `HurdleNegativeBinomial2` declares a field that can't be set.
        whole = whole and not any(_is_read_only(part, name) for name in declared)
        return whole and all(map(is_numpyros, getattr(part, "transforms", ())))

    return all(map(survives, parts(p))) and all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) for leaf in leaves(p)
    )


def leaves(tree: Any) -> list[Any]:
    """As `jax.tree.leaves` but for their order, without NumPyro's slow search for field names."""
    found = []
    for node in jax.tree.leaves(tree, is_distribution):
        if not is_distribution(node):
            found.append(node)
        elif _flattens_as_usual(node):
            found += leaves([vars(node).get(name) for name in field_names(type(node))[0]])
        else:
            found += jax.tree.leaves(node)
    return found


def packed(tree: Any) -> Any:
    """`tree` with each distribution `Packed`, unless its class flattens in a way of its own."""

    def pack(p: Any) -> Any:
        if not is_distribution(p) or not _flattens_as_usual(p):
            return p
        data, settings = field_names(type(p))
        fields = packed({name: vars(p).get(name) for name in data})
        return Packed(fields, type(p), tuple((k, vars(p).get(k)) for k in sorted(settings)))

    return jax.tree.map(pack, tree, is_leaf=is_distribution)


def unpacked(tree: Any) -> Any:
    """The inverse of `packed`."""

    def unpack(p: Any) -> Any:
        if not isinstance(p, Packed):
            return p
        values = unpacked(p.fields) | dict(p.settings)
        data, settings = (tuple(values[name] for name in some) for some in field_names(p.family))
        return p.family.tree_unflatten(settings, data)

    return jax.tree.map(unpack, tree, is_leaf=lambda node: isinstance(node, Packed))


def _flattens_as_usual(p: Distribution) -> bool:
    return type(p).tree_flatten is Distribution.tree_flatten


def _field_names(family: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The fields that hold arrays, and those that hold settings, in NumPyro's order."""
    return family.gather_pytree_data_fields(), family.gather_pytree_aux_fields()


field_names: Callable[[Any], Any] = functools.lru_cache(1024)(_field_names)


def is_numpyros(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.")


def is_stock(p: Distribution) -> bool:
    """Whether all the code in `p` is a library's own: no user's class, function or patch."""
    for part in parts(p):
        values = [v for value in vars(part).values() for v in _listed(value)]
        code = [part, *(v for v in values if callable(v) and not is_distribution(v))]
        code += [inner for v in code for inner in _listed(getattr(v, "parts", ()))]
        for item in code:
            if inspect.isroutine(item) or not is_library(type(item)):
                return False
            if any(map(overrides, type(item).__mro__[:-1])):
                return False
    return True


def overrides(cls: type) -> list[str]:
    """The names of the methods and properties in `cls` itself that are not a library's."""
    members = list(vars(cls).values())
    seen, names = _overrides.get(cls, ((), []))
    if len(seen) != len(members) or not all(map(operator.is_, seen, members)):
        names = sorted(k for k, v in vars(cls).items() if not _is_library_member(v))
        _overrides[cls] = members, names
    return names


def is_library(code: Any) -> bool:
    """Whether a class or a function, with any that it wraps, comes from one of `LIBRARIES`."""
    if not inspect.isfunction(code):
        return code.__module__.partition(".")[0] in LIBRARIES
    home = code.__globals__.get("__name__", "").partition(".")[0]
    return home in LIBRARIES and is_library(getattr(code, "__wrapped__", object))


def _is_library_member(member: Any) -> bool:
    for name in ("fget", "wrapped", "__func__"):
        member = getattr(member, name, member)
    return not inspect.isfunction(member) or is_library(member)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _is_read_only(p: Distribution, name: str) -> bool:
    attribute = getattr(type(p), name, None)
    return type(attribute) is property and attribute.fset is None


def is_lazy(p: Distribution, name: str) -> bool:
    return isinstance(getattr(type(p), name, None), lazy_property)
