"""Calibrated regions against other conformal methods, and every score's AURC, on real tables."""

import logging
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import tyro
from threadpoolctl import threadpool_limits

import questjax as qj
from questjax import runs
from questjax.data.encoding import encode, learn_encoding
from questjax.estimator import RegionRegressor
from questjax.models import Model, Networks
from questjax.tasks.calibration import worst_tenth
from questjax.tasks.selective import aurc

from common import peers
from common.conformal import Recorded, conformal_band, split_rows
from common.exits import plain_errors
from common.peers import ALPHA
from common.scores import measured, totals_by_member
from common.setups import ModelName, Results, model_of_run, run_datasets
from common.tables import PUBLIC, public_frame

TableName = Literal[
    "geyser",
    "mcycle",
    "engel",
    "MelTemp",
    "concrete",
    "Auto",
    "CPS1985",
    "quakes",
    "NMES1988",
    "diamonds",
]
METHODS = ("questjax", "mean_sigma", "quantile")
PEERS = ("forest", "ngboost", "mapie")
# The measures in each of a seed's two arrays of areas. The first has the mean of the totals with
# each member as the truth, and the second has the totals with no truth.
MEASURES = {
    "aurc": ("random", "variance", "entropy", "local", "integrated", "recommended"),
    "aurc_none": ("local, no truth", "integrated, no truth", "crps", "quadratic"),
}
LOSSES = ("miss", "absolute")
# A mode has missed if the outcome is further off than this many standard deviations of the target.
WINDOW = 0.1
# In steps. It keeps 0.3 a multiple of 0.1.
SLACK = 1e-3
# The folders of version 0.1 do not record their model's settings, which were these.
FIRST_NETWORKS = Networks(members=10, components=4, width=32, learning_rate=0.02, max_steps=6000)


@dataclass(frozen=True, kw_only=True)
class Options(runs.Run):
    seeds: int = 5
    """How many splits of each table. Each run of five seeds tests disjoint fifths of the rows."""
    model: ModelName = "networks"
    """The model behind our regions and the mean ± σ intervals."""
    tables: tuple[TableName, ...] = get_args(TableName)
    """The tables to run on."""
    peers: bool = False
    """Also run quantile-forest, NGBoost and MAPIE."""


def inputs(name: str, train: pd.DataFrame, *others: pd.DataFrame) -> list[np.ndarray]:
    encoding = learn_encoding(train, target=PUBLIC[name][1])
    return [encode(encoding, rows) for rows in (train, *others)]


def possible(ends: peers.Ends, ours: RegionRegressor) -> tuple[np.ndarray, np.ndarray]:
    """The volumes and intervals of a band, cut to the same bounds and steps as our regions."""
    (low, high), step = np.clip(ends, *ours.bounds_ or ()), ours.step_ or 0
    if step:
        low, high = (np.ceil(low / step - SLACK) * step, np.floor(high / step + SLACK) * step)
    return high - low + step, np.stack([low - SLACK * step, high + SLACK * step], axis=-1)[:, None]


def run_split(
    name: str, table: pd.DataFrame, seed: int, model: Model, names: tuple
) -> dict[str, Any]:
    """Coverage, mean volume and time by method, and AURC by loss and measure, on one test set."""
    train, test = split_rows(len(table), seed)
    x, new_x = inputs(name, table.iloc[train], table.iloc[test])
    y, new_y = (table[PUBLIC[name][1]].to_numpy(float)[rows] for rows in (train, test))

    recorded, start = Recorded(model, y), time.process_time()
    ours = RegionRegressor(ALPHA, recorded, seed).fit(x, y, independent=True)
    regions = [tuple(ours.predict_region(new_x))]
    # The mean ± σ intervals come from the same fits, and have no time of their own.
    seconds = [time.process_time() - start, np.nan]

    def sigma_band(fitted: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        p = qj.predictive(fitted.members(x))
        mean = np.asarray(p.mean) + recorded.offset
        return mean, mean, np.sqrt(p.variance)

    regions.append(possible(conformal_band(recorded.fits, sigma_band, x, y, new_x, ALPHA), ours))
    for method in names[len(regions) :]:
        start = time.process_time()
        regions.append(possible(getattr(peers, method)(recorded.fits, x, y, new_x), ours))
        seconds.append(time.process_time() - start)
    covered = np.full((len(regions), len(table)), np.nan, np.float16)
    for row, (_, intervals) in zip(covered, regions, strict=True):
        low, high = np.moveaxis(intervals, -1, 0)
        row[test] = np.any((low <= new_y[:, None]) & (new_y[:, None] <= high), axis=1)

    members = ours.members(new_x)
    scores: dict[str, Any] = measured("total", members)
    scores |= {f"{name}, no truth": score for name, score in scores.items()}
    scores |= {family: totals.mean(0) for family, totals in totals_by_member(members).items()}
    scores |= {"random": np.zeros(len(test)), "recommended": qj.mode_risk(members)}
    error = np.abs(new_y - ours.predict(new_x))
    losses = np.stack([error > WINDOW * y.std(), error])[:, None]
    return {
        "tested": len(test),
        "covered": covered,
        "coverage": np.nanmean(covered, axis=1, dtype=float),
        "volume": [np.nanmean(volume) for volume, _ in regions],
        "seconds": seconds,
    } | {part: aurc(np.stack([scores[m] for m in ms]), losses) for part, ms in MEASURES.items()}


def worst_coverage(covered: np.ndarray, x: np.ndarray) -> list[float]:
    """For each method, over the rows that any seed tested. `covered` is (seed, method, row)."""
    tested = ~np.isnan(covered).all(axis=(0, 1))
    shares = np.nanmean(covered[..., tested], axis=0, dtype=float)
    return [share[worst_tenth(share, x[tested])].mean() for share in shares]


def region_table(results: Results, name: str, table: pd.DataFrame, methods: tuple) -> pd.DataFrame:
    volume = runs.summarise({name: results[f"{name}/volume"]}, "table", along={"method": methods})
    # Testing a row again does not make it a new sample.
    tested = min(results[f"{name}/tested"].sum(), len(table))
    rows = volume[["table", "method"]].assign(
        coverage=results[f"{name}/coverage"].mean(0),
        coverage_error=np.sqrt(ALPHA * (1 - ALPHA) / tested),
        volume=volume["mean"],
        volume_error=volume["standard_error"],
        worst_tenth=np.nan,
        seconds=np.nan,
    )
    # The seeds of version 0.1 have neither of these. The median leaves out compilation.
    if f"{name}/covered" in results:
        rows["worst_tenth"] = worst_coverage(results[f"{name}/covered"], *inputs(name, table))
        rows["seconds"] = pd.DataFrame(results[f"{name}/seconds"]).median()
    return rows


def ranking_table(results: Results, names: Iterable[str]) -> pd.DataFrame:
    tables = [
        runs.summarise({name: areas}, "table", along={"loss": LOSSES, "measure": among})
        for name in names
        for part, among in MEASURES.items()
        if (areas := results.get(f"{name}/{part}")) is not None
    ]
    return pd.concat(tables).rename(columns={"mean": "aurc"})


def show(title: str, rows: pd.DataFrame, column: str, value: str, against: str = "") -> None:
    wide = rows.pivot_table(value, "table", column, sort=False)
    if against:
        ratios = wide.div(wide[against], axis=0)
        wide.loc[f"geometric mean / {against}"] = ratios.prod() ** (1 / len(ratios))
    print(f"\n{title}\n{wide.to_string(float_format='{:.4g}'.format, index_names=False)}")


def main(options: Options) -> None:
    tables: dict[str, pd.DataFrame] = {name: public_frame(name) for name in options.tables}
    methods = METHODS + PEERS * options.peers
    model, settings = model_of_run(options.model, options)
    settings = {"experiment": "real_data", **settings, "tables": list(tables)}
    settings |= {"peers": list(PEERS)} if options.peers else {}
    if (stored := options.stored_settings()) and "model_settings" not in stored:
        del settings["model_settings"]
        model = FIRST_NETWORKS if options.model == "networks" else model

    def work(seed: int, name: str) -> dict[str, Any]:
        return run_split(name, tables[name], seed, model, methods)

    # On tables this small, the boosting's threads would mostly wait for one another.
    with threadpool_limits(1), warnings.catch_warnings():
        # The test rows are a random part of each table, so they are like its training rows.
        warnings.filterwarnings("ignore", "new rows|errors come in runs|rows with the same")
        results = run_datasets(options, settings, list(tables), work)
    regions = pd.concat(region_table(results, *table, methods) for table in tables.items())
    runs.save(options.out / "summary.csv", regions)
    runs.save(options.out / "aurc.csv", rankings := ranking_table(results, tables))
    show("Coverage of 90 % regions", regions, "method", "coverage")
    show("Mean volume", regions, "method", "volume", against="questjax")
    if regions["worst_tenth"].notna().any():
        show("Coverage in the worst tenth of the rows", regions, "method", "worst_tenth")
        show("Processor seconds for a split", regions, "method", "seconds")
    for loss, rows in rankings.groupby("loss", sort=False):
        show(f"AURC, {loss} loss", rows, "measure", "aurc", against="random")


if __name__ == "__main__":
    # MAPIE would otherwise turn on every library's progress messages.
    logging.basicConfig(level=logging.WARNING)
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))
