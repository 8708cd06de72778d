"""Pictures of an answer. Figures are built without pyplot, so they touch no global state.

Each public function but the first two draws on the axes that it is given last.
"""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_c2st.errors import import_extra
from torch_c2st.findings import (
    ClassShare,
    ColumnMove,
    GroupVerdict,
    Interval,
    ReliabilityBin,
    ResponseGap,
    Transfer,
)
from torch_c2st.render.wording import (
    Picture,
    amount,
    by_move,
    ends,
    group_names,
    p_text,
    percent,
    short,
)
from torch_c2st.runtime import warnings_ignored

if TYPE_CHECKING:
    from torch_c2st.changepoints.scan import Changes
    from torch_c2st.result import Result

Axes = Any
_BLUE, _ORANGE, _RED, _GREY, _INK = "#2b6cb0", "#dd6b20", "#c53030", "#98a2b3", "#1d2939"
_GUIDE = {"color": _GREY, "linewidth": 1}
MOST_BARS = 12
# A user's names stay text: neither LaTeX nor matplotlib's own mathematics may read them.
_LITERAL = {"text.usetex": False, "text.parse_math": False, "axes.formatter.use_mathtext": False}


def figure(pictures: Sequence[Picture], *, stacked: bool = False) -> Any:
    columns = 1 if stacked else max(1, min(3, len(pictures)))
    rows = max(1, math.ceil(len(pictures) / columns))
    size = (8 if stacked else 4.4 * columns, 2.9 * rows)
    with import_extra("matplotlib", "plot").rc_context(_LITERAL | {"date.converter": "concise"}):
        drawn = import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
        for place, (title, draw) in enumerate(pictures, 1):
            axes = drawn.add_subplot(rows, columns, place)
            axes.spines[["top", "right"]].set_visible(False)
            axes.set_title(title, fontsize=11)
            draw(axes)
            # Ticks are made when first asked for, and later ones copy these.
            for axis in (axes.xaxis, axes.yaxis):
                axis.get_major_ticks()
                axis.get_minor_ticks(1)
    return drawn


def svg(draw: Callable[[Axes], None]) -> bytes:
    """The browser sets the text, so it can show scripts that matplotlib has no glyphs for."""
    file, settings = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "c2st"}
    with (
        warnings_ignored("Glyph .* missing|Matplotlib currently does not support"),
        import_extra("matplotlib", "plot").rc_context(settings | _LITERAL),
    ):
        figure([("", draw)]).savefig(file, format="svg", metadata={"Date": None})
    return file.getvalue()


def _two_lines(label: str) -> str:
    """A range needs both of its ends, and these may be dates."""
    label = short(label, 200).replace("<= ", "<=\N{NBSP}")
    first, *rest = textwrap.wrap(label, 30, break_on_hyphens=False) or [""]
    return f"{first}\n{short(' '.join(rest), 30)}" if rest else first


def _label_rows(axes: Axes, labels: list[str]) -> None:
    write = _two_lines if len(labels) <= 5 else short
    axes.set_yticks(range(len(labels)), [write(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _legend(axes: Axes, handles: Any, names: Sequence[str], **options: Any) -> None:
    # Set afterwards, since matplotlib drops a label that starts with an underscore.
    legend = axes.legend(handles, ["-"] * len(names), frameon=False, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(short(name))


def intervals(
    shown: Sequence[tuple[str, Interval]], unit: str, axes: Axes, colour: str = _BLUE
) -> None:
    estimate, low, high = np.array([ends(interval) for _, interval in shown]).T
    axes.axvline(0, **_GUIDE)
    margins = [estimate - low, high - estimate]
    axes.errorbar(estimate, range(len(shown)), xerr=margins, fmt="o", color=colour, capsize=3)
    _label_rows(axes, [label for label, _ in shown])
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(unit)


def gap_parts(parts: Mapping[str, Interval], tolerance: float, unit: str, axes: Axes) -> None:
    """The tolerance is drawn about the third part, which is the gap at equal X."""
    sizes = [part["estimate"] for part in parts.values()]
    colours = [_GREY, _BLUE, _RED, _ORANGE][: len(parts)]
    axes.barh(range(len(parts)), sizes, 0.6, color=colours, alpha=0.75)
    if tolerance:
        band = axes.fill_betweenx([1.55, 2.45], -tolerance, tolerance, color=_GREY, alpha=0.3)
        _legend(axes, [band], ["tolerance"], loc="lower right")
    intervals(list(parts.items()), unit, axes, _INK)


def expected_shares(shown: list[tuple[str, Interval]], before: list[float], axes: Axes) -> None:
    marks = axes.plot(before, range(len(shown)), "|", color=_ORANGE, markersize=12)
    intervals(shown, "share of the new rows", axes)
    _legend(axes, marks, ["before"])


def class_shares(classes: list[ClassShare], names: list[str], axes: Axes) -> None:
    moves = by_move(classes)[:MOST_BARS]
    places = np.arange(len(moves))
    before = axes.barh(places - 0.2, [each["before"] for each in moves], 0.4, color=_BLUE)
    after = axes.barh(places + 0.2, [each["after"] for each in moves], 0.4, color=_ORANGE)
    _label_rows(axes, [str(each["class"]) for each in moves])
    axes.set_xlabel("share of rows")
    _legend(axes, [before, after], names)


def volcano(responses: list[ResponseGap], leading: list[ResponseGap], axes: Axes) -> None:
    def height(row: ResponseGap) -> float:
        return -np.log10(max(row["pvalue"], 1e-30))

    for rows, colour in ((responses, _GREY), (leading, _RED)):
        gaps, heights = [row["gap"] for row in rows], list(map(height, rows))
        axes.plot(gaps, heights, ".", color=colour, rasterized=len(rows) > 2000)
    for row in leading[:3]:
        axes.annotate(" " + short(row["name"], 14), (row["gap"], height(row)), fontsize=8)
    axes.set(xlabel="gap at equal X", ylabel="-log10 p")


def overlap(result: Result, axes: Axes) -> None:
    names = group_names(result)
    for counts, colour in zip(result.details["overlap"], (_BLUE, _ORANGE), strict=True):
        shares = np.array(counts) / max(1, sum(counts))
        axes.stairs(shares, np.linspace(0, 1, len(counts) + 1), fill=True, alpha=0.55, color=colour)
    label = f"how much a row's X resembles {short(names[1])}"
    axes.set(xlabel=label, ylabel="share of rows", xlim=(0, 1))
    _legend(axes, axes.patches, names)


def balance(rows: list[ColumnMove], axes: Axes) -> None:
    before, after = [row["before"] for row in rows], [row["after"] for row in rows]
    axes.axvline(0, **_GUIDE)
    axes.hlines(range(len(rows)), before, after, **_GUIDE)
    axes.plot(before, range(len(rows)), "o", color=_ORANGE, markerfacecolor="white", label="before")
    axes.plot(after, range(len(rows)), "o", color=_BLUE, label="after")
    _label_rows(axes, [row["column"] for row in rows])
    axes.set_xlabel("gap in means (standard deviations)")
    axes.legend(frameon=False)


def null_law(result: Result, axes: Axes) -> None:
    if law := result.details.get("null"):
        axes.stairs(law["counts"], law["edges"], fill=True, color=_GREY, label="with no change")
    else:
        grid = np.linspace(-4, 4, 161)
        axes.fill_between(grid, np.exp(-(grid**2) / 2), color=_GREY, label="with no change")
    label = f"observed, {p_text(result.pvalue)}"
    axes.axvline(result.statistic, color=_ORANGE, linewidth=2, label=label)
    axes.set(xlabel="statistic", yticks=[])
    axes.legend(frameon=True, edgecolor="none", framealpha=0.9)


def forest(groups: list[GroupVerdict], unit: str, axes: Axes) -> None:
    gaps = [(each["group"], gap, each["reject"]) for each in groups if (gap := each["gap"])]
    gaps.sort(key=lambda each: -each[1]["estimate"])
    intervals([(name, gap) for name, gap, _ in gaps], unit, axes, _GREY)
    named = [(gap["estimate"], place) for place, (_, gap, differs) in enumerate(gaps) if differs]
    axes.plot(*np.reshape(named, (-1, 2)).T, "o", color=_RED, zorder=3)
    _make_room(axes, len(gaps))


def _make_room(axes: Axes, rows: int) -> None:
    axes.figure.set_figheight(max(axes.figure.get_figheight(), 0.8 + 0.19 * rows))


def transfer(table: Transfer, axes: Axes) -> None:
    values, names = np.array(table["values"]), table["groups"]
    axes.imshow(values, cmap="Oranges", vmin=values.min(), vmax=1.5 * values.max(), aspect="auto")
    write = percent if table["metric"] == "error" else amount
    for (a, b), value in np.ndenumerate(values):
        axes.text(b, a, write(value), ha="center", va="center", fontsize=min(9, 60 / len(names)))
    _label_rows(axes, names)
    axes.set_xticks(range(len(names)), [short(name, 12) for name in names], rotation=45, ha="right")
    axes.set(xlabel="scored on", ylabel="learned from")


def group_pvalues(result: Result, axes: Axes) -> None:
    groups = sorted(result.details["groups"], key=lambda each: each["pvalue"])[:MOST_BARS]
    axes.barh(range(len(groups)), [-np.log10(max(g["pvalue"], 1e-12)) for g in groups], color=_BLUE)
    axes.axvline(-np.log10(result.alpha), color=_ORANGE)
    _label_rows(axes, [g["group"] for g in groups])
    axes.set_xlabel("-log10 of the adjusted p-value")


def ranks(counts: list[int], label: str, axes: Axes) -> None:
    even = sum(counts) / len(counts)
    axes.stairs(counts, np.linspace(0, 1, len(counts) + 1), fill=True, color=_BLUE, alpha=0.7)
    axes.axhspan(even - 2 * even**0.5, even + 2 * even**0.5, color=_GREY, alpha=0.35, linewidth=0)
    axes.set(xlabel=label, ylabel="count", xlim=(0, 1))


def reliability(bins: list[ReliabilityBin], axes: Axes) -> None:
    stated, observed, rows = np.array([(b["stated"], b["observed"], b["rows"]) for b in bins]).T
    margins = 2 * np.sqrt(stated * (1 - stated) / rows)
    axes.axline((1, 1), slope=1, **_GUIDE)
    axes.errorbar(stated, observed, margins, fmt="o-", color=_BLUE, markersize=4)
    axes.set(xlabel="the likeliest class's stated chance", ylabel="how often it came")


def calibrations(curves: list[list[ReliabilityBin]], axes: Axes) -> None:
    lines = [
        axes.plot([b["stated"] for b in bins], [b["observed"] for b in bins], "o-", color=colour)[0]
        for bins, colour in zip(curves, (_ORANGE, _BLUE), strict=True)
    ]
    stated = curves[0][0]["stated"]
    axes.axline((stated, stated), slope=1, **_GUIDE)
    axes.set(xlabel="predicted", ylabel="observed")
    _legend(axes, lines, ["before", "after"])


def y_over_time(scan: Changes, axes: Axes) -> None:
    times, y = _times(scan.timeline["time"]), scan.timeline["y"]
    axes.axhline(0, **_GUIDE)
    axes.errorbar(times, y["level"], y["margin"], fmt="o", markersize=3, color=_BLUE, linewidth=1)
    axes.set_ylabel(short(y["name"]) + (" at equal X" if scan.timeline["x"] else ""))
    _mark_changes(scan, axes)


def x_over_time(scan: Changes, axes: Axes) -> None:
    times, columns = _times(scan.timeline["time"]), scan.timeline["x"]
    lines = [axes.plot(times, column["means"])[0] for column in columns]
    axes.set_ylabel("mean (standard deviations)")
    _legend(axes, lines, [column["column"] for column in columns], fontsize=9)
    _mark_changes(scan, axes)


def _times(values: list[Any]) -> list[Any]:
    """Durations are drawn as days."""
    return [each / timedelta(days=1) if isinstance(each, timedelta) else each for each in values]


def _mark_changes(scan: Changes, axes: Axes) -> None:
    for change in scan.changes:
        at, low, high = _times([change["at"], change["low"], change["high"]])
        axes.axvspan(low, high, color=_RED, alpha=0.15, linewidth=0)
        axes.axvline(at, color=_RED, linewidth=1)
