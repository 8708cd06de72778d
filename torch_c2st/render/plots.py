"""Pictures of a result. Figures are built without pyplot, so they touch no global state."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torch_c2st.errors import import_extra
from torch_c2st.render.wording import Data, p_text, printable

Axes = Any
Panel = Callable[[Axes], None]
_BLUE, _ORANGE, _GREY = "#2b6cb0", "#dd6b20", "#98a2b3"
_LITERAL = {"parse_math": False, "usetex": False}


def _short(text: object, most: int = 22) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _two_lines(text: str) -> str:
    """A range needs both of its ends, and these may be dates."""
    lines = textwrap.wrap(printable(text).replace("<= ", "<=\N{NBSP}"), 30, break_on_hyphens=False)
    return "\n".join(filter(None, ["".join(lines[:1]), _short(" ".join(lines[1:]), 30)]))


def _label_rows(axes: Axes, labels: list[str]) -> None:
    write = _two_lines if len(labels) <= 5 else _short
    axes.set_yticks(range(len(labels)), [write(label) for label in labels], **_LITERAL)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _overlap(details: Data, axes: Axes) -> None:
    for k, (counts, colour) in enumerate(zip(details["overlap"], (_BLUE, _ORANGE), strict=True), 1):
        shares = np.array(counts) / max(1, sum(counts))
        axes.stairs(
            shares,
            np.linspace(0, 1, len(counts) + 1),
            fill=True,
            alpha=0.55,
            color=colour,
            label=f"group {k}",
        )
    axes.set(xlabel="how much a row's X resembles group 2", ylabel="share of rows", xlim=(0, 1))
    axes.legend(frameon=False)


def _balance(rows: list[Data], axes: Axes) -> None:
    before, after = ([row[key] for row in rows] for key in ("before", "after"))
    axes.axvline(0, color=_GREY, linewidth=1)
    axes.hlines(range(len(rows)), before, after, color=_GREY, linewidth=1)
    axes.plot(before, range(len(rows)), "o", color=_ORANGE, markerfacecolor="white", label="before")
    axes.plot(after, range(len(rows)), "o", color=_BLUE, label="after")
    _label_rows(axes, [row["column"] for row in rows])
    axes.set_xlabel("gap in means (standard deviations)")
    axes.legend(frameon=False)


def _null(result: Data, axes: Axes) -> None:
    if law := result["details"].get("null"):
        axes.stairs(law["counts"], law["edges"], fill=True, color=_GREY, label="with no change")
    else:
        grid = np.linspace(-4, 4, 161)
        axes.fill_between(grid, np.exp(-(grid**2) / 2), color=_GREY, label="with no change")
    axes.axvline(
        result["statistic"],
        color=_ORANGE,
        linewidth=2,
        label=f"observed, {p_text(result['pvalue'])}",
    )
    axes.set(xlabel="statistic", yticks=[])
    axes.legend(frameon=True, edgecolor="none", framealpha=0.9)


def _intervals(labels: list[str], parts: list[Data], unit: str, axes: Axes) -> None:
    estimate, low, high = (
        np.array([part[key] for part in parts]) for key in ("estimate", "low", "high")
    )
    axes.axvline(0, color=_GREY, linewidth=1)
    axes.errorbar(
        estimate,
        range(len(parts)),
        xerr=[estimate - low, high - estimate],
        fmt="o",
        color=_BLUE,
        capsize=3,
    )
    _label_rows(axes, labels)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(unit, **_LITERAL)


def _groups(result: Data, axes: Axes) -> None:
    groups = result["details"]["groups"]
    axes.barh(range(len(groups)), [-np.log10(max(g["pvalue"], 1e-12)) for g in groups], color=_BLUE)
    axes.axvline(-np.log10(result["alpha"]), color=_ORANGE)
    _label_rows(axes, [g["group"] for g in groups])
    axes.set_xlabel("-log10 of the adjusted p-value")


def panels(data: Data) -> list[tuple[str, Panel]]:
    """Each picture that the result has data for, with its title."""
    result, found = data.get("concept", data), list[tuple[str, Panel]]()
    for gap in data.get("gaps", [])[:1]:
        parts = [gap[key] for key in ("raw", "explained", "unexplained")]
        labels = ["raw gap", "explained by X", "not explained"]
        found.append(
            (
                f"The gap in {_short(gap['name'])}",
                partial(_intervals, labels, parts, "group 2 minus group 1"),
            )
        )
    for profile in data.get("profiles", []):
        if slices := [each for each in profile["slices"] if each["gap"]]:
            draw = partial(
                _intervals,
                [s["label"] for s in slices],
                [s["gap"] for s in slices],
                f"gap in {_short(profile['name'], 14)} at equal X",
            )
            found.append((f"The change along {_short(profile['column'])}", draw))
    details = result["details"]
    if "overlap" in details:
        found.append(("Overlap of the groups in X", partial(_overlap, details)))
        found.append(("Balance of X, with weighting", partial(_balance, details["balance"][:8])))
    if "groups" in details:
        found.append(("Each group against the rest", partial(_groups, result)))
    elif "null" in details or details.get("null_is_normal"):
        found.append(("The statistic and its null law", partial(_null, result)))
    return found


def figure_of(shown: list[tuple[str, Panel]], *, titled: bool = True) -> Any:
    width = max(1, min(3, len(shown)))
    height = max(1, -(-len(shown) // width))
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (4.4 * width, 2.9 * height), layout="constrained"
    )
    for place, (title, draw) in enumerate(shown, 1):
        axes = figure.add_subplot(height, width, place)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(title if titled else "", fontsize=11, **_LITERAL)
        draw(axes)
    return figure


def overview(data: Data) -> Any:
    return figure_of(panels(data))
