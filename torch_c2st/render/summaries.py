"""Word any stored answer, by its kind."""

from torch_c2st.render import of_changes, of_diagnosis, of_result
from torch_c2st.render.wording import Data, Summary, amount, confidence, percent_range

_SHOWN = 20


def _estimate(data: Data) -> Summary:
    headline = (
        f"Expect a loss of {amount(data['value'])} ({amount(data['low'])} to "
        f"{amount(data['high'])}), against {amount(data['reference'])} in the reference."
    )
    moved = "the mix of classes" if data["diagnostics"].get("shift") == "label" else "X"
    reading = [f"This holds if only {moved} has moved. Other changes show only once labels come."]
    facts = [
        ("interval", confidence(data["alpha"])),
        ("new rows outside the reference", f"{data['outside']:.1%}"),
    ]
    if effective := data["diagnostics"].get("effective_sample_size"):
        facts.append(("effective reference rows", f"{effective:,.0f}"))
    return Summary(headline, "quiet", reading, facts=facts, warnings=data["warnings"])


def _shares(data: Data) -> Summary:
    rows = [
        dict(zip(("class", "share", "low", "high", "before", "weight"), each, strict=True))
        for each in zip(
            *(data[key] for key in ("classes", "shares", "low", "high", "before", "weights")),
            strict=True,
        )
    ]
    rows.sort(key=lambda row: -abs(row["share"] - row["before"]))
    first = rows[0]
    verb = "may be" if data["warnings"] else "is about"
    headline = (
        f"Class {first['class']} {verb} {first['share']:.0%} of the new rows "
        f"({percent_range(first)}), "
        f"against {first['before']:.0%} in the reference."
    )
    table = [
        (
            str(row["class"]),
            f"{row['before']:.1%} to {row['share']:.1%} ({percent_range(row)}), "
            f"weight {row['weight']:.3g}",
        )
        for row in rows[:_SHOWN]
    ]
    return Summary(
        headline,
        "unknown" if data["warnings"] else "quiet",
        ["This holds if only the mix of classes has moved."],
        {f"Each class's share ({confidence(data['alpha'])} intervals)": table},
        warnings=data["warnings"],
    )


def summarize(data: Data) -> Summary:
    return {
        "result": of_result.summarize,
        "diagnosis": of_diagnosis.summarize,
        "changes": of_changes.summarize,
        "estimate": _estimate,
        "shares": _shares,
    }[data["kind"]](data)
