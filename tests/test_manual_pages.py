"""The first examples of the README and the manual run, and all links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import questjax as qj

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readmes_example():
    names = {}
    exec(examples("README.md")[0], names)
    # The truth is two normals of scale 0.2, whose 90 % region is 4 × 1.645 × 0.2 long.
    region = qj.hdr(qj.predictive(names["members"]), 0.1)
    np.testing.assert_allclose(region.volume, 1.316, rtol=0.1)


@pytest.mark.parametrize("page", ["docs/measures.md", "docs/densities.md", "docs/draws.md"])
def test_examples_that_assert_their_results(page):
    code = "\n".join(examples(page))
    assert "assert" in code
    exec(code, {})


def test_links():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ]
