"""What all pictures share: colours, labels, and the reading of an axis's values."""

import datetime
from typing import Any

import numpy as np
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
)
GREY = "#777777"
# Dashes repeat what colour says. Five against seven colours gives 35 different lines.
DASHES = ("-", "--", "-.", (0, (6, 1.5)), (0, (3, 1, 1, 1, 1, 1)))


def shades(count: int) -> np.ndarray:
    """From light to dark in one hue, which needs no colour vision."""
    return pyplot.get_cmap("Blues")(np.linspace(0.3, 0.8, count))


def region_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):.4g} % region"


def vector(name: str, values: ArrayLike, length: int | None = None) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 1 or length not in (None, len(array)):
        raise ValueError(f"{name} must have shape ({length or 'n'},), not {array.shape}")
    return array


def along_x(name: str, values: Any, ax: Axes) -> np.ndarray:
    """`values` as places on the x axis, which dates make an axis of dates."""
    array = np.asarray(values)
    if array.dtype.kind == "O":  # pandas' periods stand for their beginnings
        array = np.vectorize(lambda a: getattr(a, "start_time", a), otypes="O")(array)
    moments = [a for a in array.flat if _is_date(a)] if array.dtype.kind == "O" else []
    if array.dtype.kind == "m":
        raise ValueError(f"{name} holds durations: divide them by a unit, such as one day")
    if array.dtype.kind != "M" and not moments:
        return vector(name, array)
    zone = getattr(moments[0], "tzinfo", None) if moments else None
    if not isinstance(ax.xaxis.get_major_locator(), dates.DateLocator):
        ax.xaxis_date(zone)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), zone))
    if not moments:
        return vector(name, dates.date2num(array))
    return vector(name, np.vectorize(lambda a: dates.date2num(a) if _is_date(a) else np.nan)(array))


def _is_date(value: Any) -> bool:
    # pandas' missing date is a date too, and differs from itself.
    return isinstance(value, datetime.date) and value == value


def axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def labelled(ax: Axes, xlabel: str, ylabel: str, title: str) -> Axes:
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if title:
        ax.set_title(title, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(loc="best", fontsize="small", framealpha=0.7).get_texts():
            text.set_parse_math(False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
