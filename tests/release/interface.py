"""Describe the public names and the scripts' flags of a checkout.

Run at the root of a release's checkout, this prints the file to keep in `interfaces/`.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil
import runpy
import sys
import typing
from pathlib import Path
from unittest import mock

import tyro

# Of a fitted model only these are promised; its other fields are its inner workings.
FITTED = {"members", "converged", "log_likelihood", "divergences", "r_hat"}
FITTED |= {"iterations", "steps", "widening"}
# Values that users pass on and never look into.
OPAQUE = {"Dialect", "Format"}
# What our classes have only for the sake of NumPyro, scikit-learn or the engine.
INNER = ("_", "pytree_", "tree_", "gather_pytree_", "log_prob_from_origin", "set_")


def public_modules():
    packages = [importlib.import_module(f"questjax.{name}") for name in ("tasks", "data")]
    inner = [m.name for p in packages for m in pkgutil.iter_modules(p.__path__, p.__name__ + ".")]
    outer = [f"questjax.{name}" for name in ("estimator", "plot", "models", "runs")]
    return ["questjax", *outer, *inner]


def parameters(function):
    """Each parameter as `[name, kind]`, or `[name, kind, default]`."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("questjax")


def attributes(cls):
    """The fields, properties and methods that questjax gives a class."""
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    names |= set(getattr(cls, "pytree_data_fields", ()))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    names = {name for name in names if not name.startswith(INNER)}
    fitted = cls.__name__.startswith("Fitted")
    found = {}
    for name in sorted(names & FITTED if fitted else names):
        value = getattr(cls, name, None)
        found[name] = describe(value) if inspect.isfunction(value) else {}
        if not fitted:
            found[name] |= result(inspect.get_annotations(cls).get(name))
    is_tuple = issubclass(cls, tuple) and not fitted
    return {"attributes": found} | ({"fields": list(cls._fields)} if is_tuple else {})


def result(annotation):
    for cls in (annotation, *typing.get_args(annotation)):
        if is_ours(cls) and cls.__name__ not in OPAQUE and not hasattr(cls, "log_prob"):
            return {"result": attributes(cls)}
    return {}


def describe(value):
    if isinstance(value, enum.EnumType):
        return {"attributes": {member.name: {"value": member.value} for member in value}}
    if inspect.isclass(value):
        protocol = typing.Protocol in value.__bases__
        return ({} if protocol else {"parameters": parameters(value)}) | attributes(value)
    if callable(value):
        returned = inspect.signature(value).return_annotation
        return {"parameters": parameters(value)} | result(returned)
    return {"value": repr(value)}


def run_to_parser(script, parser):
    """Run a script with `parser` in place of `tyro.cli`. The benchmark's peers need not exist."""
    peers = {name: mock.Mock() for name in ("arviz_stats", "arviz_stats.base")}
    peers = {name: peer for name, peer in peers.items() if name not in sys.modules}
    sys.modules.update(peers)
    try:
        with mock.patch("tyro.cli", parser), mock.patch("sys.argv", [str(script)]):
            runpy.run_path(str(script), run_name="__main__")
    finally:
        for name in peers:
            del sys.modules[name]


def flags(script):
    """For each of a script's flags, its default and its choices, and whether it is positional."""

    class Parsed(BaseException):
        pass

    def stop(options, **_):
        raise Parsed(options)

    try:
        run_to_parser(script, stop)
    except Parsed as parsed:
        (options,) = parsed.args
    found = {}
    for name, p in inspect.signature(options).parameters.items():
        found[name] = {} if p.default is p.empty else {"default": str(p.default)}
        if tyro.conf.Positional in getattr(p.annotation, "__metadata__", ()):
            found[name]["positional"] = True
        if allowed := choices(p.annotation):
            found[name]["choices"] = allowed
    return found


def choices(annotation):
    inner = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(inner)
    return [choice for part in inner for choice in choices(part)]


if __name__ == "__main__":
    sys.path[:0] = [".", "experiments"]
    names = {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in map(importlib.import_module, public_modules())
        for name in getattr(module, "__all__", ())
    }
    scripts = {script.name: flags(script) for script in sorted(Path("experiments").glob("*.py"))}
    lines = [json.dumps({name: entry})[1:-1] for name, entry in (names | scripts).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
