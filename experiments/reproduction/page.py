"""Set the studies' results beside the published ones, as Markdown with figures and CSV files."""

from pathlib import Path

import pandas as pd

from experiments.runner import summary
from experiments.studies import STUDIES

_PUBLISHED = Path(__file__).parents[1] / "data" / "published.csv"
_PUBLISHED_RUNS = 500
_FAR = 3  # Standard errors.
_INTRODUCTION = """\
# The paper's tables, rerun

`python -m experiments paper` writes this page, and [Reproducing the paper](paper.md) discusses it.
It explains the names of the tests and the scenarios.

Unless a section says otherwise, a cell is false alarms / power at alpha = {alpha:g}. A row in
italics is what Lee, Cha and Kim found in 500 runs. A star marks a gap of over three standard errors
of the difference: {starred} of the {compared} rates compared.
"""
_CELLS = {
    "boosters": "A cell is power.",
    "oracle-sampling": "A cell is power.",
    "ratio-error": "A cell is the log10 of the mean squared error, of r(x) / of r(y given x).",
    "cost": "A cell is the median seconds on one thread. Theirs are means, from R elsewhere.",
}


def beside_published(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """The study's main measures, with the published figure and the gap in standard errors."""
    shown = table[table.measure.str.match("seconds" if STUDIES[name].timed else "rejected|log10")]
    published = pd.read_csv(_PUBLISHED).query("study == @name").drop(columns=["study", "source"])
    both = shown.merge(published, "left")
    runs = both.runs + _PUBLISHED_RUNS
    pooled = (both["mean"] * both.runs + both.published * _PUBLISHED_RUNS) / runs
    variance = pooled * (1 - pooled) * runs / (both.runs * _PUBLISHED_RUNS)
    gap = (both["mean"] - both.published) / variance.clip(lower=1e-12) ** 0.5
    return both.assign(gap=gap.where(both.measure == "rejected"))


def _ours(cell: pd.DataFrame) -> str:
    return " / ".join(
        f"{row.median:.3g}"
        if row.measure == "seconds"
        else f"{row.mean:.2f}" + r"\*" * (abs(row.gap) > _FAR)
        for row in cell.itertuples()
    )


def _theirs(cell: pd.DataFrame) -> str:
    text = " / ".join(
        format(row.published, ".3g" if row.measure == "seconds" else ".2f")
        for row in cell.dropna(subset="published").itertuples()
    )
    return f"*{text}*" if text else ""


def _markdown(table: pd.DataFrame) -> str:
    designs = list(dict.fromkeys(table.design))
    lines = [["Test", "Runs", *designs], ["---"] * (len(designs) + 2)]
    for contender, own in table.groupby("contender", sort=False):
        cells = [own[own.design == design] for design in designs]
        lines.append([str(contender), str(own.runs.min()), *map(_ours, cells)])
        if own.published.notna().any():
            lines.append(["*theirs*", "", *map(_theirs, cells)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def written(name: str, page: Path) -> pd.DataFrame:
    """A study's table, as `write` left it."""
    return pd.read_csv(page.with_suffix("") / f"{name}.csv").drop(columns=["published", "gap"])


def write(tables: dict[str, pd.DataFrame], alpha: float, page: Path) -> None:
    """Write the page, and each study's figure and CSV file into a folder of the same name."""
    folder = page.with_suffix("")
    folder.mkdir(parents=True, exist_ok=True)
    compared = {name: beside_published(name, table) for name, table in tables.items()}
    gaps = pd.concat([table.gap for table in compared.values()]).dropna()
    parts = [
        _INTRODUCTION.format(alpha=alpha, starred=(gaps.abs() > _FAR).sum(), compared=len(gaps))
    ]
    for name, table in compared.items():
        kept = table if STUDIES[name].timed else table.drop(columns="median", errors="ignore")
        kept.to_csv(folder / f"{name}.csv", index=False, float_format="%.4g")
        summary.draw(table, table.measure[0], alpha, folder / f"{name}.png")
        about, files = STUDIES[name].summary, f"{folder.name}/{name}"
        parts.append(f"## {name}\n")
        parts.append(f"{about} ([CSV]({files}.csv)). {_CELLS.get(name, '')}".strip() + "\n")
        parts.append(f"![{about}, with 95% intervals]({files}.png)\n")
        for rows, sized in table.groupby("rows"):
            parts += [f"{rows:,} rows a group:\n", _markdown(sized) + "\n"]
    page.write_text("\n".join(parts), encoding="utf-8")
