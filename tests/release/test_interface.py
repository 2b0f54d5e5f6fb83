"""A program or a command written against a release keeps working."""

import copy
import json
import pkgutil
from pathlib import Path

import pytest
from release import interface

pytestmark = pytest.mark.quick

SCRIPTS = Path(__file__).parents[2] / "experiments"
# Deliberate breaks, each with what the changelog tells users to run instead.
REMOVED = {"score_table.py": "questjax score"}
RELEASED = {
    (path.stem, name): entry
    for path in sorted(Path(__file__).with_name("interfaces").glob("*.json"))
    for name, entry in json.loads(path.read_text()).items()
    if name not in REMOVED
}
NAMES = [key for key in RELEASED if not key[1].endswith(".py")]
# A model's settings keep their names, and a release may tune their defaults.
TUNED = {f"questjax.models.{name}" for name in ("Bayesian", "Experts", "Networks")}


def parameter_breaks(old, new, tuned):
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind != kind and (new_kind != "positional_or_keyword" or kind.startswith("var")):
            yield f"{name} is now {new_kind}"
        elif "positional" in kind and new_place != place:
            yield f"{name} has moved"
        if default and default != new_default and not (tuned and new_default):
            yield f"the default of {name} was {default[0]}"
    for name, (_, kind, default) in now.items():
        if not default and not kind.startswith("var"):
            yield f"{name} is new and has no default"


def breaks(old, new, tuned=False):
    yield from parameter_breaks(old.get("parameters", []), new.get("parameters", []), tuned)
    # One more field breaks a program that unpacks the tuple.
    for part in ("value", "fields"):
        if part in old and old[part] != new.get(part):
            yield f"{part}: {old[part]} became {new.get(part)}"
    if "result" in old:
        yield from breaks(old["result"], new.get("result", {}))
    for name, entry in old.get("attributes", {}).items():
        if name in new.get("attributes", {}):
            yield from (f"{name}: {fault}" for fault in breaks(entry, new["attributes"][name]))
        else:
            yield f"{name} is gone"


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_a_released_name_takes_and_gives_what_it_did(release, name):
    module, _, last = name.rpartition(".")
    assert last in pkgutil.resolve_name(module).__all__
    now = interface.describe(pkgutil.resolve_name(f"{module}:{last}"))
    assert not list(breaks(RELEASED[release, name], now, name in TUNED))


@pytest.mark.parametrize(("release", "script"), [key for key in RELEASED if key not in NAMES])
def test_a_released_script_keeps_its_flags(release, script):
    released, now = RELEASED[release, script], interface.flags(SCRIPTS / script)
    for name, old in released.items():
        new = now.pop(name)
        assert new.get("positional") == old.get("positional"), name
        assert set(new.get("choices", old.get("choices", []))) >= set(old.get("choices", [])), name
        # The benchmark runs all its parts by default, so that default grows with them.
        if "default" in old and (script, name) != ("benchmark.py", "parts"):
            assert new.get("default") == old["default"], name
    assert all("default" in new for new in now.values())


@pytest.mark.parametrize(("name", "instead"), REMOVED.items())
def test_the_changelog_says_what_replaces_a_removed_name(name, instead):
    entries = (SCRIPTS.parent / "CHANGELOG.md").read_text(encoding="utf-8").split("\n- ")
    assert any(name in entry and instead in entry for entry in entries)


@pytest.mark.parametrize(
    "change",
    [
        lambda entry: entry["parameters"].pop(),
        lambda entry: entry["parameters"].reverse(),
        lambda entry: entry["parameters"][-1].pop(),
        lambda entry: entry["parameters"].append(["key", "keyword_only"]),
        lambda entry: entry["result"]["fields"].append("more"),
        lambda entry: entry["result"]["attributes"]["local"]["result"]["attributes"].pop("total"),
    ],
)
def test_a_break_is_seen(change):
    old = RELEASED["0.1.0", "questjax.uncertainty"]
    new = copy.deepcopy(old)
    change(new)
    assert list(breaks(old, new))
