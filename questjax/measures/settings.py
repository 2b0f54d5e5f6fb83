"""Which of the twelve measures are wanted, and how they are to be computed."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jax import Array

FAMILIES = "variance", "entropy", "local", "integrated"
PARTS = "aleatoric", "epistemic", "total"
MEASURES = tuple(f"{family}.{part}" for family in FAMILIES for part in PARTS)
# The twelve measures are wanted to three figures, not four, so their cells take this share of the
# usual resolution.
COARSE = 0.5


class Settings(NamedTuple):
    measures: tuple[str, ...]
    divergence: str
    resolution: float

    @property
    def coarse(self) -> float:
        return COARSE * self.resolution

    def wants(self, *names: str) -> bool:
        """Whether any of these measures is wanted, or any of these families."""
        return any(measure.startswith(names) for measure in self.measures)

    def chosen(self, table: Mapping[str, Callable[[], Any]]) -> dict[str, Array]:
        """The wanted entries of `table`, worked out."""
        return {name: value() for name, value in table.items() if name in self.measures}


def named(measures: Iterable[str] | str | None) -> tuple[str, ...]:
    """The measures that a list of measures and families stands for."""
    if measures is None:
        return MEASURES
    is_list = isinstance(measures, Iterable) and not isinstance(measures, str)
    names = list(measures) if is_list else [measures]
    if not names or any(name not in FAMILIES + MEASURES for name in names):
        raise ValueError(
            f"measures must list some of {', '.join(FAMILIES)}, each whole or with one of "
            f".{', .'.join(PARTS)}, not {names!r}"
        )
    return tuple(m for m in MEASURES if m in names or m.partition(".")[0] in names)
