"""The README's plots: two times for each set of balancers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jiq_lab.reports.plots import COLOURS

INK, FAINT = "#1f2328", "#656d76"
FILLS = {"ours": COLOURS[0], "peer": "#aab1b9", "single": "#aab1b9"}
SET_APART = 0.45
"""The gap above the single balancer, which is the mark to meet rather than a rival."""


class Bar(NamedTuple):
    name: str
    policy: str
    times: tuple[float, float]
    kind: Literal["ours", "peer", "single"]


class Panel(NamedTuple):
    title: str
    work_alone: float | None = None


def draw(
    path: Path, title: str, subtitle: str, bars: Sequence[Bar], panels: tuple[Panel, Panel]
) -> None:
    height = 1.7 + 0.6 * len(bars)  # inches
    figure = Figure((10, height), facecolor="white")
    figure.text(0.025, 1 - 0.354 / height, title, size=14, weight="bold", color=INK)
    figure.text(0.025, 1 - 0.649 / height, subtitle, size=10.5, color=FAINT)
    margins = {"left": 0.215, "right": 0.975, "top": 1 - 1.21 / height, "bottom": 0.4 / height}
    left, right = figure.subplots(1, 2, gridspec_kw={**margins, "wspace": 0.07})
    rows = [row + SET_APART * (bar.kind == "single") for row, bar in enumerate(bars)]
    for side, axes in enumerate((left, right)):
        _panel(axes, panels[side], rows, bars, [bar.times[side] for bar in bars])

    beside = {"transform": left.get_yaxis_transform(), "ha": "right"}
    for row, bar in zip(rows, bars, strict=True):
        ours = bar.kind == "ours"
        colour = FILLS["ours"] if ours else INK
        left.text(-0.03, row - 0.02, bar.name, size=12, weight="bold", color=colour, **beside)
        left.text(
            -0.03, row + 0.32, bar.policy, size=9.5, color=colour if ours else FAINT, **beside
        )
        if bar.kind == "single":
            rule = row - (1 + SET_APART) / 2
            left.plot(
                [-0.52, 2.07], [rule, rule], color="#d0d7de", linewidth=0.9, clip_on=False,
                transform=beside["transform"],
            )  # fmt: skip
            right.text(
                1, rule + 0.2, "a lone balancer sees every request", size=9.5, color=FAINT,
                style="italic", ha="right", va="center", transform=right.get_yaxis_transform(),
            )  # fmt: skip
    figure.savefig(path, dpi=180, metadata={"Software": None})


def _panel(
    axes: Axes, panel: Panel, rows: Sequence[float], bars: Sequence[Bar], times: Sequence[float]
) -> None:
    title, work_alone = panel
    axes.set(xlim=(0, max(times) * 1.31), ylim=(rows[-1] + 0.55, -0.5))
    axes.set_axis_off()
    axes.set_title(title, loc="left", size=11.5, color=INK, pad=6)
    axes.barh(rows, times, height=0.64, color=[FILLS[bar.kind] for bar in bars])
    for row, bar, time in zip(rows, bars, times, strict=True):
        style = {"weight": "bold", "color": FILLS["ours"]} if bar.kind == "ours" else {"color": INK}
        label = f"{time * 1e3:,.0f} ms"
        axes.annotate(
            label, (time, row), (6, 0), textcoords="offset points", size=12, va="center", **style
        )
    if work_alone is None:
        return
    axes.axvline(work_alone, color=INK, linewidth=0.9, linestyle=(0, (2, 2)))
    axes.text(
        work_alone,
        rows[-1] + 0.65,
        f"the work alone: {work_alone * 1e3:.0f} ms",
        size=9,
        color=FAINT,
        ha="center",
        va="top",
    )
