"""Pictures of a result. Figures are built without pyplot, so they touch no global state."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torch_c2st.errors import import_extra
from torch_c2st.findings import (
    AnswerData,
    ChangesData,
    ClassShare,
    ColumnBalance,
    DiagnosisData,
    EstimateData,
    Interval,
    ReliabilityBin,
    RemedyData,
    ResultData,
    SharesData,
)
from torch_c2st.render.wording import (
    PARTS,
    blames_the_mix,
    ends,
    gap_name,
    group_names,
    is_image,
    is_nameless,
    leading_responses,
    p_text,
    printable,
    share_intervals,
)

Axes = Any
Panel = Callable[[Axes], None]
_BLUE, _ORANGE, _RED, _GREY = "#2b6cb0", "#dd6b20", "#c53030", "#98a2b3"
_FEW_COLUMNS, _MOST_BARS = 6, 12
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


def _legend(axes: Axes, handles: Any, names: list[str], **options: Any) -> None:
    # Set afterwards, since matplotlib drops a label that starts with an underscore.
    legend = axes.legend(handles, ["-"] * len(names), frameon=False, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **_LITERAL)


def _overlap(result: ResultData, axes: Axes) -> None:
    names = [_short(name) for name in group_names(result)]
    for counts, colour in zip(result["details"]["overlap"], (_BLUE, _ORANGE), strict=True):
        shares = np.array(counts) / max(1, sum(counts))
        axes.stairs(
            shares,
            np.linspace(0, 1, len(counts) + 1),
            fill=True,
            alpha=0.55,
            color=colour,
        )
    axes.set(ylabel="share of rows", xlim=(0, 1))
    axes.set_xlabel(f"how much a row's X resembles {names[1]}", **_LITERAL)
    _legend(axes, axes.patches, names)


def _balance(rows: list[ColumnBalance], axes: Axes) -> None:
    before, after = [row["before"] for row in rows], [row["after"] for row in rows]
    axes.axvline(0, color=_GREY, linewidth=1)
    axes.hlines(range(len(rows)), before, after, color=_GREY, linewidth=1)
    axes.plot(before, range(len(rows)), "o", color=_ORANGE, markerfacecolor="white", label="before")
    axes.plot(after, range(len(rows)), "o", color=_BLUE, label="after")
    _label_rows(axes, [row["column"] for row in rows])
    axes.set_xlabel("gap in means (standard deviations)")
    axes.legend(frameon=False)


def _null(result: ResultData, axes: Axes) -> None:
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


def _intervals(
    labels: list[str], parts: list[Interval], unit: str, axes: Axes, colour: str = _BLUE
) -> None:
    estimate, low, high = np.array(list(map(ends, parts))).T
    axes.axvline(0, color=_GREY, linewidth=1)
    axes.errorbar(
        estimate,
        range(len(parts)),
        xerr=[estimate - low, high - estimate],
        fmt="o",
        color=colour,
        capsize=3,
    )
    _label_rows(axes, labels)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(unit, **_LITERAL)


def _groups(result: ResultData, axes: Axes) -> None:
    groups = result["details"]["groups"]
    axes.barh(range(len(groups)), [-np.log10(max(g["pvalue"], 1e-12)) for g in groups], color=_BLUE)
    axes.axvline(-np.log10(result["alpha"]), color=_ORANGE)
    _label_rows(axes, [g["group"] for g in groups])
    axes.set_xlabel("-log10 of the adjusted p-value")


def _parts(data: DiagnosisData, axes: Axes) -> None:
    one, two = (_short(name) for name in group_names(data["concept"]))
    gap, parts = data["gaps"][0], data.get("parts")
    shown = {"the whole gap": gap["raw"]} | (
        {label: parts[key] for key, (label, _) in PARTS.items()}
        if parts
        else {"explained by X": gap["explained"], "not explained": gap["unexplained"]}
    )
    colours = [_GREY, _BLUE, _RED, _ORANGE][: len(shown)]
    axes.barh(
        range(len(shown)),
        [part["estimate"] for part in shown.values()],
        0.6,
        color=colours,
        alpha=0.75,
    )
    if tolerance := data.get("impact", {}).get("tolerance"):
        axes.fill_betweenx(
            [1.55, 2.45], -tolerance, tolerance, color=_GREY, alpha=0.3, label="tolerance"
        )
        axes.legend(frameon=False, loc="lower right")
    _intervals(list(shown), list(shown.values()), f"{two} minus {one}", axes, "#1d2939")


def _times(values: list[Any]) -> Any:
    import pandas as pd

    if not isinstance(values[0], str):
        return np.array(values)
    if values[0].startswith("P"):
        return pd.to_timedelta(values) / pd.Timedelta(days=1)
    return pd.to_datetime(values, utc=True, format="ISO8601").tz_localize(None).to_numpy()


def _mark_changes(data: ChangesData, axes: Axes) -> None:
    for change in data["changes"]:
        at, low, high = _times([change["at"], change["low"], change["high"]])
        axes.axvspan(low, high, color=_RED, alpha=0.15, linewidth=0)
        axes.axvline(at, color=_RED, linewidth=1)
    if _times(data["timeline"]["time"]).dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _relationship(data: ChangesData, axes: Axes) -> None:
    times, y = _times(data["timeline"]["time"]), data["timeline"]["y"]
    axes.axhline(0, color=_GREY, linewidth=1)
    axes.errorbar(times, y["level"], y["margin"], fmt="o", markersize=3, color=_BLUE, linewidth=1)
    axes.set_ylabel(_short(y["name"]) + " at equal X" * bool(data["timeline"]["x"]), **_LITERAL)
    _mark_changes(data, axes)


def _drift(data: ChangesData, axes: Axes) -> None:
    times, columns = _times(data["timeline"]["time"]), data["timeline"]["x"]
    lines = [axes.plot(times, column["means"])[0] for column in columns]
    axes.set_ylabel("mean (standard deviations)")
    _legend(axes, lines, [_short(column["column"]) for column in columns], fontsize=9)
    _mark_changes(data, axes)


def _forecast(data: EstimateData, axes: Axes) -> None:
    before = data["reference"]
    known: Interval = {"estimate": before, "low": before, "high": before}
    expected: Interval = {"estimate": data["value"], "low": data["low"], "high": data["high"]}
    _intervals(["the reference", "the new rows"], [known, expected], "mean loss", axes)


def _gains(data: RemedyData, axes: Axes) -> None:
    gains = {"the remedy": data["gain"]} | {o["name"]: o["gain"] for o in data["options"][1:]}
    shown = {name: gain for name, gain in gains.items() if gain}
    _intervals(list(shown), list(shown.values()), f"fall in the {data['loss']}", axes)


def _calibrations(curves: list[list[ReliabilityBin]], axes: Axes) -> None:
    lines = [
        axes.plot([b["stated"] for b in bins], [b["observed"] for b in bins], "o-", color=colour)[0]
        for bins, colour in zip(curves, (_ORANGE, _BLUE), strict=True)
    ]
    stated = curves[0][0]["stated"]
    axes.axline((stated, stated), slope=1, color=_GREY, linewidth=1)
    axes.set(xlabel="predicted", ylabel="observed")
    _legend(axes, lines, ["before", "after"])


def _class_shares(classes: list[ClassShare], names: list[str], axes: Axes) -> None:
    moves = sorted(classes, key=lambda each: -abs(each["after"] - each["before"]))[:_MOST_BARS]
    bars = [
        axes.barh(np.arange(len(moves)) + offset, shares, 0.4, color=colour)
        for shares, offset, colour in (
            ([c["before"] for c in moves], -0.2, _BLUE),
            ([c["after"] for c in moves], 0.2, _ORANGE),
        )
    ]
    _label_rows(axes, [str(each["class"]) for each in moves])
    axes.set_xlabel("share of rows")
    _legend(axes, bars, [_short(name) for name in names])


def _reliability(bins: list[ReliabilityBin], axes: Axes) -> None:
    stated, observed, rows = np.array([(b["stated"], b["observed"], b["rows"]) for b in bins]).T
    axes.axline((1, 1), slope=1, color=_GREY, linewidth=1)
    axes.errorbar(
        stated,
        observed,
        2 * np.sqrt(stated * (1 - stated) / rows),
        fmt="o-",
        color=_BLUE,
        markersize=4,
    )
    axes.set(xlabel="the likeliest class's stated chance", ylabel="how often it came")


def _ranks(result: ResultData, counts: list[int], axes: Axes) -> None:
    even = sum(counts) / len(counts)
    axes.stairs(counts, np.linspace(0, 1, len(counts) + 1), fill=True, color=_BLUE, alpha=0.7)
    axes.axhspan(even - 2 * even**0.5, even + 2 * even**0.5, color=_GREY, alpha=0.35, linewidth=0)
    of_model = result["question"] == "model"
    label = (
        "the outcome among the model's draws"
        if of_model
        else f"{_short(group_names(result)[1])} among an input's answers"
    )
    axes.set_xlabel(label, **_LITERAL)
    axes.set(ylabel="count", xlim=(0, 1))


def _expected_shares(data: SharesData, axes: Axes) -> None:
    shown = np.argsort(-np.abs(np.subtract(data["shares"], data["before"])))[:_MOST_BARS]
    parts = [share_intervals(data)[k] for k in shown]
    axes.plot(
        [data["before"][k] for k in shown],
        range(len(shown)),
        "|",
        color=_ORANGE,
        markersize=12,
        label="before",
    )
    _intervals([str(data["classes"][k]) for k in shown], parts, "share of the new rows", axes)
    axes.legend(frameon=False)


def _volcano(data: DiagnosisData, axes: Axes) -> None:
    leading = leading_responses(data)
    for rows, colour in ((data["responses"], _GREY), (leading, _RED)):
        heights = [-np.log10(max(row["pvalue"], 1e-30)) for row in rows]
        axes.plot(
            [row["gap"] for row in rows], heights, ".", color=colour, rasterized=len(rows) > 2000
        )
    for row, height in zip(leading[:3], heights, strict=False):
        axes.annotate(" " + _short(row["name"], 14), (row["gap"], height), fontsize=8, **_LITERAL)
    axes.set(xlabel="gap at equal X", ylabel="-log10 p")


def panels(data: AnswerData) -> list[tuple[str, Panel]]:
    """Each picture that the result has data for, with its title."""
    if data["kind"] == "estimate":
        return [("The loss to expect", partial(_forecast, data))]
    if data["kind"] == "remedy":
        gains: list[tuple[str, Panel]] = [("Each option's gain", partial(_gains, data))]
        if curves := data.get("calibration"):
            gains.append(("Calibration on new rows", partial(_calibrations, curves)))
        return gains if data["gain"] else []
    if data["kind"] == "shares":
        return [("The shares to expect", partial(_expected_shares, data))]
    if data["kind"] == "changes":
        shown = (
            {"Y given X over time": _relationship, "X's drift": _drift} if data["timeline"] else {}
        )
        if shown and not data["timeline"]["x"]:
            shown = {"Y over time": _relationship}
        return [(title, partial(draw, data)) for title, draw in shown.items()]
    if data["kind"] == "result":
        return _panels_of_result(data)
    result, found = data["concept"], list[tuple[str, Panel]]()
    if blames_the_mix(data):
        found.append(
            ("Each class's share", partial(_class_shares, data["classes"], group_names(result)))
        )
    elif data["gaps"] and not (data["context"].get("paired") or data["drift"]):
        found.append((f"The gap in {_short(gap_name(data['gaps'][0]), 30)}", partial(_parts, data)))
    if len(data["responses"]) > _FEW_COLUMNS and not is_nameless(result, "y"):
        found.append(("Each column of Y", partial(_volcano, data)))
    for profile in data["profiles"]:
        if slices := [each for each in profile["slices"] if each["gap"]]:
            draw = partial(
                _intervals,
                [s["label"] for s in slices],
                [s["gap"] for s in slices if s["gap"]],
                f"gap in {_short(profile['name'], 14)} at equal X",
            )
            found.append((f"The change along {_short(profile['column'])}", draw))
    return found + _panels_of_result(result)


def _panels_of_result(result: ResultData) -> list[tuple[str, Panel]]:
    details, found = result["details"], list[tuple[str, Panel]]()
    if "reliability" in details:
        found.append(("Reliability", partial(_reliability, details["reliability"])))
    for name, counts in details.get("ranks", {}).items():
        found.append((f"Ranks of {_short(name)}", partial(_ranks, result, counts)))
    if "shares" in details:
        names = (
            ["the model", "the outcomes"] if result["question"] == "model" else group_names(result)
        )
        found.append(("Each class's share", partial(_class_shares, details["shares"], names)))
    if "overlap" in details:
        found.append(("Overlap of the groups in X", partial(_overlap, result)))
    if "balance" in details and not is_image(result, "x"):
        found.append(("Balance of X, with weighting", partial(_balance, details["balance"][:8])))
    if "groups" in details:
        found.append(("Each group against the rest", partial(_groups, result)))
    elif "null" in details or details.get("null_is_normal"):
        found.append(("The statistic and its null law", partial(_null, result)))
    return found


def figure_of(shown: list[tuple[str, Panel]], *, titled: bool = True, stacked: bool = False) -> Any:
    # LaTeX may be absent, and would read a user's names as commands.
    with import_extra("matplotlib", "plot").rc_context({"text.usetex": False}):
        return _figure(shown, titled, stacked)


def _figure(shown: list[tuple[str, Panel]], titled: bool, stacked: bool) -> Any:
    width = 1 if stacked else max(1, min(3, len(shown)))
    height = max(1, -(-len(shown) // width))
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (8 if stacked else 4.4 * width, 2.9 * height), layout="constrained"
    )
    for place, (title, draw) in enumerate(shown, 1):
        axes = figure.add_subplot(height, width, place)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(title if titled else "", fontsize=11, **_LITERAL)
        draw(axes)
        # Ticks are made when first asked for, and later ones copy these.
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_major_ticks()
            axis.get_minor_ticks(1)
    return figure


def overview(data: AnswerData) -> Any:
    return figure_of(panels(data), stacked=data["kind"] == "changes")
