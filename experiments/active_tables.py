"""Active learning on public tables: the error of the mode on held-out rows, over random labels'."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

import jax
import numpy as np
import pandas as pd
import tyro

from questjax import runs
from questjax.models import Model
from questjax.tasks import active

from common.exits import plain_errors
from common.labelling import RULES, proper, save_curves, stored
from common.scores import PROPER_SCORES
from common.setups import ModelName, Results, model_of_run, run_datasets
from common.tables import public_table, train_and_test

TableName = Literal["diamonds", "Computers", "CPS1988", "concrete", "quakes"]
# A batch is at most a tenth of the pool, so that there is still a choice in the last round.
MAX_BATCH, POOL_BATCHES, ROUNDS = 128, 10, 4
SCORES = {f"top {measure}": active.epistemic(measure) for measure in ("variance", "local")}
SCORES |= {f"top {rule}": proper(rule) for rule in PROPER_SCORES}


@dataclass(frozen=True, kw_only=True)
class Options(runs.Run):
    seeds: int = 5
    """How many splits of each table. A finished run can be extended with more."""
    model: ModelName = "networks"
    """The model that is refitted in every round."""
    tables: tuple[TableName, ...] = get_args(TableName)
    """The tables to run on."""


def curves(model: Model, seed: int, name: str) -> dict[str, Any]:
    pool, test = train_and_test(public_table(name), seed)
    batch = min(MAX_BATCH, len(pool.y) // POOL_BATCHES)
    found = active.learning_curves(
        jax.random.key(seed),
        model,
        *pool,
        {"random": active.at_random} | SCORES,
        rules=RULES,
        x_test=test.x,
        test_truth=test.y,
        initial=batch,
        batch=batch,
        rounds=ROUNDS,
    )
    return stored(found)


def ratios(results: Results, tables: list[str]) -> pd.DataFrame:
    """Geometric means over the seeds and the rounds, but the start, which all methods share."""
    logs = {}
    for name, among in [*((name, [name]) for name in tables), ("all", tables)]:
        for method in (m for m in (*SCORES, *RULES) if f"{tables[0]}/{m}" in results):
            each = [results[f"{table}/{method}"] / results[f"{table}/random"] for table in among]
            logs[f"{name}/{method}"] = np.log(each)[..., 1:].mean((0, 2))
    table = runs.summarise(logs, "table/method")
    table["mean"] = np.exp(table["mean"])
    table["standard_error"] *= table["mean"]
    return table.rename(columns={"mean": "error_over_random"})


def main(options: Options) -> None:
    tables = [name for name in get_args(TableName) if name in options.tables]
    model, settings = model_of_run(options.model, options)
    settings = {"experiment": "active learning on tables", **settings, "tables": tables}
    results = run_datasets(options, settings, tables, partial(curves, model))
    save_curves(
        options.out / "active_tables.png", results, tables, ("random", "next_batch", *SCORES)
    )
    runs.save(options.out / "summary.csv", summary := ratios(results, tables))
    print(summary.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))
