"""What holds for every script."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from release.interface import run_to_parser

FOLDER = Path(__file__).parents[2] / "experiments"
# The palette and a type's alias, which no `__all__` lists.
UNLISTED = re.compile(r"questjax\.(plot\.[A-Z]+|tasks\.active\.Score)")


@pytest.mark.parametrize("script", sorted(path.name for path in FOLDER.glob("*.py")))
@pytest.mark.parametrize(
    ("fault", "message"), [(KeyboardInterrupt(), "^Stopped"), (ValueError("why"), "^error: why$")]
)
def test_a_script_ends_with_one_line(script, fault, message):
    def parser(*_, **__):
        raise fault

    with pytest.raises(BaseException, match=message) as ending:
        run_to_parser(FOLDER / script, parser)
    assert ending.type is SystemExit


def names_used(source):
    """Each module of questjax that `source` takes a name from, with that name."""
    nodes, modules = list(ast.walk(ast.parse(source))), {"qj": "questjax"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("questjax"):
            for alias in node.names:
                if inspect.ismodule(pkgutil.resolve_name(path := f"{node.module}.{alias.name}")):
                    modules[alias.asname or alias.name] = path
                else:
                    yield node.module, alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules:
            yield modules[node.value.id], node.attr


def private_names(source):
    return {
        f"{module}.{name}"
        for module, name in names_used(source)
        if name not in getattr(pkgutil.resolve_name(module), "__all__", ())
        and not UNLISTED.fullmatch(f"{module}.{name}")
    }


@pytest.mark.quick
def test_the_scripts_use_public_names_only():
    scripts = list(FOLDER.rglob("*.py"))
    found = {path.name: private_names(path.read_text(encoding="utf-8")) for path in scripts}
    assert {script: names for script, names in found.items() if names} == {}
    source = "from questjax.data import synthetic\nsynthetic.PEAK_SCALE"
    assert private_names(source) == {"questjax.data.synthetic.PEAK_SCALE"}
