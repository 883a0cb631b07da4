"""Figures and their style. Nothing here touches pyplot or rcParams, so any thread may draw."""

import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import figure, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from mlmcx._presentation.markup import Html, data_url, tag
from mlmcx._presentation.words import superscript
from mlmcx._types import Floats

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY = "#222222", "#8a8a8a"
BANDS = (2, "#d3e6f2"), (1, "#9cc8e2")
BASELINE: dict[str, Any] = {"color": RED, "ls": "--", "linewidth": 1.2, "label": "baseline"}

Panel = Callable[[Axes], object]


class Figure(figure.Figure):
    """A matplotlib figure that a notebook shows without pyplot having been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def image(fig: Figure, alt: str) -> Html:
    """The figure as an element that holds its own pixels."""
    return tag("img", src=data_url("image/png", fig._repr_png_()), alt=alt)


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


@dataclass(frozen=True)
class Block:
    """Panels of one size, in inches, each with the function that draws it."""

    size: tuple[float, float]
    panels: Sequence[Panel]
    columns: int | None = None
    share_y: bool = False

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns. By default rows are about equally full, and at most 13.5 inches."""
        count = len(self.panels)
        rows = -(-count // (self.columns or max(1, int(13.5 // self.size[0]))))
        return rows, self.columns or -(-count // rows)


def compose(title: str, *blocks: Block, legend: bool = True) -> Figure:
    """A figure of blocks, one below the other, with one legend for all."""
    blocks = tuple(block for block in blocks if block.panels)
    heights = [block.size[1] * block.grid[0] for block in blocks]
    width = max(6.0, *(block.size[0] * block.grid[1] for block in blocks))
    fig = Figure((width, sum(heights) + 0.7), dpi=110, layout="constrained", facecolor="white")
    FigureCanvasAgg(fig)
    lines = [textwrap.shorten(line, 300, placeholder=" ...") for line in title.split("\n")]
    wrapped = "\n".join(textwrap.fill(line, int(width * 10.5)) for line in lines)
    if wrapped:
        fig.suptitle(literal(wrapped), fontsize=11.5, color=INK)
    outer = fig.add_gridspec(len(blocks), 1, height_ratios=heights)
    for row, block in enumerate(blocks):
        inner, first = outer[row].subgridspec(*block.grid), None
        for index, draw in enumerate(block.panels):
            ax = fig.add_subplot(inner[index], sharey=first if block.share_y else None)
            first = first or ax
            draw(ax)
            if block.share_y and index % block.grid[1]:
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
    if legend:
        _legend_below(fig)
    return fig


def dress(ax: Axes, x: str = "", y: str = "", title: str = "", *, grid: bool = True) -> None:
    """Label the axes and give them the house style."""
    ax.set_xlabel(literal(x), fontsize=9, color=INK)
    ax.set_ylabel(literal(y), fontsize=9, color=INK)
    ax.set_title(literal(title), fontsize=10, color=INK, y=1.0, pad=7)
    ax.tick_params(which="both", labelsize=8, color=GREY, labelcolor=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8)
    if grid:
        ax.grid(color="#e8e8e8", linewidth=0.6)
        ax.set_axisbelow(True)


def log_scale(ax: Axes, which: str = "y") -> None:
    """Logarithmic axes, once the data are drawn. Plain labels spare mathtext's shared parser."""
    for name in which:
        axis = getattr(ax, f"{name}axis")
        low, high = axis.get_minpos(), axis.get_data_interval()[1]
        if not high > 0:
            continue
        ax.set(**{f"{name}scale": "log"})
        axis.set_minor_locator(ticker.NullLocator())
        if high < 30 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.set(**{f"{name}lim": (low / 1.7, high * 1.7)})
        axis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))


def _power_of_ten(value: float, _: object) -> str:
    if 1e-2 <= value <= 1e3:
        return f"{value:g}"
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}\u00b7" * (digit != "1") + "10" + superscript(str(int(exponent)))


def _legend_below(fig: Figure) -> None:
    """One legend for all the axes, each label once."""
    entries: dict[str, Any] = {}
    for ax in fig.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        columns = min(len(entries), int(fig.get_figwidth() // 1.3))
        place = "outside lower center"
        fig.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False, fontsize=9)


def band(ax: Axes, along: Floats, mean: Floats, std: Floats, *, upright: bool = False) -> None:
    """The mean, with one and two standard deviations about it."""
    fill = ax.fill_betweenx if upright else ax.fill_between
    for width, colour in BANDS:
        low, high = mean - width * std, mean + width * std
        fill(along, low, high, color=colour, linewidth=0, label=f"\u00b1{width} std")
    curve(ax, along, mean, upright=upright, color=BLUE, linewidth=1.5, label="mean")


def baseline_curve(ax: Axes, along: Floats, values: Floats, *, upright: bool = False) -> None:
    curve(ax, along, values, upright=upright, **BASELINE)


def reference_marks(
    ax: Axes, along: Floats, values: Floats, label: str, *, upright: bool = False
) -> None:
    size = float(np.clip(30 / np.sqrt(len(along)), 1.3, 4))
    style = {"color": INK, "ls": "", "marker": "o", "ms": size, "mew": 0}
    curve(ax, along, values, upright=upright, label=literal(label), **style)


def curve(ax: Axes, along: Floats, values: Floats, *, upright: bool = False, **style: Any) -> None:
    ax.plot(*((values, along) if upright else (along, values)), **style)
