"""A table in, and for each row a mode, a calibrated region and how far to trust them.

`training` turns a table into numbers, `folds` says which rows each fit must not see, `fitting`
fits and calibrates, and `table_fit` answers for new rows. `novelty` says how new a row is, and
`strangers` holds out rows as new. What depends on the number of targets lies in `single` and
`joint`. `score_table`, the estimator and the command are layers on these.
"""

from questjax.tasks.scoring.scored_table import ScoredTable, score_table

__all__ = ["ScoredTable", "score_table"]
