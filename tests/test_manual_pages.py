"""The tours and the first examples run, the reference is whole, and all links lead somewhere."""

import importlib
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from questjax.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# The length of a standard normal's 90 % region.
WIDTH = 2 * stats.norm.ppf(0.95)


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def tour(tmp_path, monkeypatch):
    """Run a tour's Python in an empty folder, and give its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        exec("\n".join(examples(f"docs/tour-{name}.md")), variables := {})
        picture = Path(f"tour-{name}.png")
        assert picture.read_bytes().startswith(b"\x89PNG")
        if folder := os.environ.get("TOUR_PICTURES"):
            shutil.copy(picture, ROOT / folder)
        return variables

    return run


def test_the_readmes_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples("README.md")), names := {})
    assert_allclose(np.asarray(names["regions"].volume)[[0, -1]], [0.5 * WIDTH, WIDTH], rtol=1e-3)
    assert_allclose(names["aleatoric"], 0.5 * WIDTH, rtol=2e-3)
    assert_allclose(names["table"]["mean"], WIDTH, rtol=0.05)


def test_the_tour_of_conditionals(tour):
    found = tour("conditionals")
    # One normal at x = 0, and at x = 3 two that lie far apart and have nearly equal weights.
    assert_allclose(np.asarray(found["regions"].volume)[[0, -1]], [0.3 * WIDTH, 1.96], rtol=5e-3)


def test_the_tour_of_ensembles(tour):
    found = tour("ensembles")
    for aleatoric, epistemic, total in (found["classes"], found["values"]):
        assert epistemic[-1] > 3 * epistemic[0] > 0 and (total >= aleatoric).all()
    # A normal's integrated volume is √(8/π) σ, and the variance is inverse gamma.
    want = (8 / np.pi) ** 0.5 * stats.invgamma(6, scale=2).expect(np.sqrt)
    assert_allclose(found["values"].aleatoric, want, rtol=0.02)


def test_the_tour_of_a_numpyro_model(tour):
    found = tour("numpyro")
    line = stats.linregress(found["x"], found["y"])
    assert_allclose(found["summary"].loc["slope", "volume"], WIDTH * line.stderr, rtol=0.15)
    aleatoric, epistemic, _ = map(np.asarray, found["u"])
    assert_allclose(aleatoric, WIDTH * np.mean(found["some"]["noise"]), rtol=1e-3)
    assert epistemic[0] > 3 * epistemic[20] < epistemic[-1]


def test_the_tour_of_a_table(tour):
    found = tour("table")
    pieces = (~np.isnan(found["regions"].intervals[..., 0])).sum(1)
    assert pieces[10] == 1 < pieces[70]  # after waits of 50 and 80 minutes
    for command in examples("docs/tour-table.md", "sh")[0].splitlines():
        main(command.split()[1:])
    assert len(pd.read_csv("scores.csv")["region"].dropna()) == 299
    assert (pd.read_csv("next.csv")["row"] > 200).tolist() == [True] * 10


@pytest.mark.quick
def test_the_tour_of_an_experiment(tour):
    found = tour("experiment")
    half = found["table"].query("`share kept` == 0.5 and measure != 'random'")
    assert len(half) == 3 and (half["difference"] < -2 * half["difference_error"]).all()
    assert len(list(Path("results/mine/seeds").iterdir())) == 10


@pytest.mark.parametrize("page", ["docs/measures.md", "docs/densities.md", "docs/draws.md"])
def test_examples_that_assert_their_results(page):
    code = "\n".join(examples(page))
    assert "assert" in code
    exec(code, {})


@pytest.mark.quick
def test_the_reference_has_every_public_module():
    text = "".join(page.read_text() for page in DOCS.glob("reference/*.md"))
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in ROOT.glob("questjax/**/*.py")
        # The runtime lists what the rest of the library may take from it.
        if "\n__all__" in path.read_text() and "runtime" not in path.parts
    }
    public = {name for name in names if importlib.import_module(name).__all__}
    assert set(re.findall(r"^::: (.*)", text, re.MULTILINE)) == public


@pytest.mark.quick
def test_every_page_is_in_the_contents():
    pages = {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")}
    assert set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text())) == pages


@pytest.mark.quick
def test_links():
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], f"{page.name} links to {target}#{anchor}"
