import json
import types

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from lines import Plane
from matplotlib.path import Path
from scipy import stats

from questjax.estimator import RegionRegressor
from questjax.tasks.scoring import score_table
from questjax.tasks.scoring.joint import Joint
from questjax.tasks.scoring.outlines import outline

# Thin and tilted, and so far from 0 that float32 would lose it.
ROOT, CENTRE = np.array([[1.0, 0.0], [0.03, 0.002]]), np.array([0.0, 1e6])


def table(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, rows)
    y = CENTRE + np.outer(x, [2, 0.1]) + rng.normal(size=(rows, 2)) @ ROOT.T
    return pd.DataFrame({"x": x, "long": y[:, 0], "lat": y[:, 1]})


def area(polygons):
    """By the shoelace formula, in which holes count as negative."""
    rings = [np.array(ring) - polygon[0][0] for polygon in polygons for ring in polygon]
    return sum(r[:-1, 0] @ r[1:, 1] - r[1:, 0] @ r[:-1, 1] for r in rings) / 2


@pytest.fixture(scope="module")
def fitted():
    rows = table(600, 0)
    rows.loc[3, "lat"] = np.nan
    return RegionRegressor(model=Plane()).fit(rows, ["long", "lat"])


@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_regions_are_the_true_ellipses(fitted, alpha):
    new = table(3000, 1).assign(x=0.5)
    y = CENTRE + np.array([1, 0.05]) + np.random.default_rng(1).normal(size=(3000, 2)) @ ROOT.T
    exact = np.pi * stats.chi2.isf(alpha, 2) * np.linalg.det(ROOT)
    assert fitted.predict_region(new, alpha).volume[0] == pytest.approx(exact, rel=0.15)
    covered = fitted.covers(new, y, alpha)
    assert covered.mean() == pytest.approx(1 - alpha, abs=3 * np.sqrt(alpha * (1 - alpha) / 500))
    (polygons,) = fitted.outlines(new[:1], alpha)
    assert area(polygons) == pytest.approx(
        fitted.predict_region(new[:1], alpha).volume[0], rel=0.01
    )
    assert np.mean(Path(polygons[0][0]).contains_points(y) != covered) < 0.005
    np.testing.assert_allclose((fitted.predict(new[:1])[0] - CENTRE), [1, 0.05], rtol=0.15)


def test_named_outcomes_may_come_in_any_order(fitted):
    new = table(16, 1)
    assert fitted.covers(new, new[["lat", "long"]]).mean() > 0.6
    assert "rows with an outcome missing (1) are not learnt from" in fitted.notes_


def test_narrow_components_far_from_one_another_give_levels():
    loc, root = (
        np.float32([[[3.1, 0], [1e-3, 0]]]),
        np.float32([1, 1e-7])[:, None, None] * np.eye(2),
    )
    members = dist.MultivariateNormal(loc, scale_tril=np.float32(root[None]))
    fitted = types.SimpleNamespace(members=lambda x: members)
    (level,) = Joint((0.0, 0.0)).levels(fitted, np.zeros((1, 1)), np.array([[4.1, 0]]))["level"]
    assert level == pytest.approx(np.exp(-0.5) / 2, abs=0.01)


def test_an_outline_has_islands_and_holes():
    angle = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    centres = np.append(np.stack([np.cos(angle), np.sin(angle)], axis=-1), [[9, 9]], axis=0)
    members = dist.MultivariateNormal(centres[None], 0.15**2 * np.eye(2))
    polygons = outline(members, np.log(0.1), (0.0, 0.0))
    assert sorted(map(len, polygons)) == [1, 2]
    grid = np.stack(np.meshgrid(*[np.arange(-2, 10, 0.02)] * 2), axis=-1)
    density = np.mean([stats.multivariate_normal(c, 0.15**2).pdf(grid) for c in centres], axis=0)
    assert area(polygons) == pytest.approx(np.sum(density > 0.1) * 0.02**2, rel=0.02)


def test_a_scored_table_has_a_mode_for_each_target_and_polygons():
    scored = score_table(table(60, 0), ["long", "lat"], table(3, 1), model=Plane())
    assert list(scored.scores)[3:7] == ["mode_long", "mode_lat", "region", "volume"]
    areas = [area(json.loads(region)) for region in scored.scores["region"]]
    np.testing.assert_allclose(areas, scored.scores["volume"], rtol=0.01)
    assert scored.held_out["scored"].sum() == 3 and scored.scores.notna().all(axis=None)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["long", "twice"], r"on a line.*\['long', 'twice'\]"),
        (["long", "lat", "twice"], r"on a plane.*\['long', 'twice'\]"),
        (["long", "LONG"], "different columns"),
        (["x", "long", "lat", "twice"], "1 to 3 targets"),
    ],
)
def test_targets_with_no_joint_density_are_refused(targets, message):
    rows = table(60, 0).eval("twice = 2 * long + 1")
    with pytest.raises(ValueError, match=message):
        RegionRegressor(model=Plane()).fit(rows, targets)
