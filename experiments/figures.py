"""Draw the paper's explanatory figures, as PNG files."""

from pathlib import Path
from typing import Literal

import jax
import numpy as np
import numpyro.distributions as dist
import tyro
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import optimize, stats

import questjax as qj
from questjax import plot
from questjax.data import particles

from common.exits import plain_errors

Name = Literal["intervals", "levelling", "betas", "particles"]


def intervals() -> Figure:
    """Mean ± σ beside the region that holds as much mass as that does of a normal."""
    densities: dict[str, dist.Distribution] = {
        "Normal": qj.SkewNormal(0.0, 1.0, 0.0),
        "Skewed": qj.SkewNormal(0.0, 1.0, 10.0),
        "Bimodal": qj.GaussianMixture(*np.array([[0.55, 0.45], [-2.0, 2.0], [0.45, 0.5]])),
    }
    figure = Figure((11, 3.4), layout="constrained")
    for ax, (name, p) in zip(figure.subplots(1, 3), densities.items(), strict=True):
        across = ax.get_xaxis_transform()
        style = {"color": plot.VERMILION, "transform": across, "label": "mean ± σ"}
        ax.errorbar(p.mean, 0.1, xerr=p.variance**0.5, fmt="o", capsize=4, **style)
        plot.density(p, 2 * stats.norm.cdf(-1), title=name, ax=ax)
        ax.legend(loc="upper right").set_visible(name == "Skewed")
    return figure


def levelling() -> Figure:
    """Densities that levelling orders and variance can't, and one transfer of mass."""
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    y = np.linspace(-6, 6, 1201)
    cauchy = {f"scale {scale:g}": stats.cauchy(0, scale).pdf(y) for scale in (0.5, 1, 2)}
    plot.curves(y, cauchy, xlabel="y", ylabel="density", title="A. Cauchy densities", ax=left)

    before = 0.6 * stats.norm(-2, 0.7).pdf(y) + 0.4 * stats.norm(2, 0.8).pdf(y)
    taken = np.maximum(before - 0.23, 0)

    def given(level: float) -> np.ndarray:
        return np.maximum(level - before, 0) * (np.abs(y) < 2)

    after = before - taken + given(optimize.brentq(lambda c: (given(c) - taken).sum(), 0, 0.2))
    right.fill_between(y, before, after, before > after, color=plot.SKY, lw=0, label="taken")
    right.fill_between(y, before, after, before < after, color=plot.ORANGE, lw=0, label="given")
    lines = {"before": before, "after": after}
    plot.curves(y, lines, xlabel="y", ylabel="density", title="B. Peak to valley", ax=right)
    return figure


def betas() -> Figure:
    """Two densities of which neither levels the other."""
    pair = {"Beta(½, ½)": dist.Beta(0.5, 0.5), "Beta(2, 2)": dist.Beta(2.0, 2.0)}
    figure = Figure((11, 3.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    y = np.linspace(0.01, 0.99, 197)
    heights = {name: np.exp(p.log_prob(y)) for name, p in pair.items()}
    plot.curves(y, heights, xlabel="y", ylabel="density", title="A. Densities", ax=left)
    for name, p in pair.items():
        volume, height = qj.decreasing_rearrangement(p)
        heights[name] = np.interp(y, volume[::-1], height[::-1], left=np.nan, right=np.nan)
    title = "B. Decreasing rearrangements"
    plot.curves(y, heights, xlabel="volume", ylabel="density", title=title, ax=middle)
    for ax in (left, middle):
        ax.set_ylim(0, 3)
    plot.coverage_curves(pair, title="C. Coverage curves", ax=right)
    return figure


def particle_world() -> Figure:
    """The trips through one world: of sixteen, the one whose trips split most evenly."""
    training, rolling = jax.random.split(jax.random.key(0))
    trips = particles.roll_out(rolling, particles.train_policy(training), states=16, rollouts=50)
    state = np.abs(np.sign(trips.deviation).sum(-1)).argmin()
    world, paths, deviation, _ = jax.tree.map(lambda a: np.asarray(a[state]), trips)

    figure = Figure((6.4, 5), layout="constrained")
    ax = figure.subplots()
    for side, colour, name in [(-1, plot.BLUE, "trips left"), (1, plot.ORANGE, "trips right")]:
        lines = ax.plot(*paths[np.sign(deviation) == side].T, color=colour, lw=0.7, alpha=0.6)
        lines[0].set_label(name)
    ax.plot(*np.stack([world.position, world.goal]).T, "k--", label="straight path")
    forward = (world.goal - world.position) / np.linalg.norm(world.goal - world.position)
    points = paths.reshape(-1, 2)
    feet = world.position + np.outer((points - world.position) @ forward, forward)
    farthest = np.linalg.norm(points - feet, axis=-1).argmax()
    ax.plot(*np.stack([feet[farthest], points[farthest]]).T, "k.-", label="largest deviation")
    bodies = [("start", world.position, plot.SKY), ("goal", world.goal, plot.GREEN)]
    for name, centre, colour in bodies + [("obstacle", c, plot.GREY) for c in world.obstacles]:
        radius = particles.GOAL_RADIUS if name == "goal" else particles.BODY_RADIUS
        ax.add_patch(Circle(centre, radius, color=colour, alpha=0.6, lw=0, zorder=3))
        ax.text(centre[0], centre[1], name, ha="center", va="center", size="x-small", zorder=4)
    ax.set(aspect="equal", xlabel="first coordinate", ylabel="second coordinate")
    figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    return figure


FIGURES = {
    "intervals": intervals,
    "levelling": levelling,
    "betas": betas,
    "particles": particle_world,
}


def main(out: Path, only: tuple[Name, ...] = ()) -> None:
    """Draw the paper's explanatory figures, as PNG files.

    Args:
        out: The folder to write to.
        only: The figures to draw; by default all.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name in only or FIGURES:
            FIGURES[name]().savefig(out / f"{name}.png", dpi=130)
            print(out / f"{name}.png")
    except OSError as error:
        raise OSError(f"cannot write to {out}: {error.strerror}") from None


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)
