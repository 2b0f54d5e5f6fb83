"""Pictures of densities, draws, regions and curves.

Each function but `corner` draws on a Matplotlib axes, a new one unless `ax` is given, and returns
it. Labels are shown as they are written: a `$` does not start a formula.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("questjax.plot needs Matplotlib: pip install 'questjax[plot]'") from error

from questjax.plot.densities import contours, coverage_curves, density
from questjax.plot.draws import corner
from questjax.plot.lines import calibration, curves
from questjax.plot.regions import bands, outlines
from questjax.plot.style import (  # noqa: F401
    BLACK,
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
)

__all__ = [
    "bands",
    "calibration",
    "contours",
    "corner",
    "coverage_curves",
    "curves",
    "density",
    "outlines",
]
