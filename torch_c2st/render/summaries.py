"""Word any stored answer, by its kind."""

from torch_c2st.findings import AnswerData, EstimateData, SharesData
from torch_c2st.render import of_changes, of_diagnosis, of_remedy, of_result
from torch_c2st.render.wording import Summary, amount, confidence, percent_range, share_intervals

_SHOWN = 20


def _estimate(data: EstimateData) -> Summary:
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


def _shares(data: SharesData) -> Summary:
    labels, shares, before = data["classes"], data["shares"], data["before"]
    order = sorted(range(len(labels)), key=lambda k: -abs(shares[k] - before[k]))
    ranges = [percent_range(each) for each in share_intervals(data)]
    first, verb = order[0], "may be" if data["warnings"] else "is about"
    headline = (
        f"Class {labels[first]} {verb} {shares[first]:.0%} of the new rows ({ranges[first]}), "
        f"against {before[first]:.0%} in the reference."
    )
    table = [
        (
            str(labels[k]),
            f"{before[k]:.1%} to {shares[k]:.1%} ({ranges[k]}), weight {data['weights'][k]:.3g}",
        )
        for k in order[:_SHOWN]
    ]
    return Summary(
        headline,
        "unknown" if data["warnings"] else "quiet",
        ["This holds if only the mix of classes has moved."],
        {f"Each class's share ({confidence(data['alpha'])} intervals)": table},
        warnings=data["warnings"],
    )


def summarize(data: AnswerData) -> Summary:
    if data["kind"] == "result":
        return of_result.summarize(data)
    if data["kind"] == "diagnosis":
        return of_diagnosis.summarize(data)
    if data["kind"] == "remedy":
        return of_remedy.summarize(data)
    if data["kind"] == "changes":
        return of_changes.summarize(data)
    return _estimate(data) if data["kind"] == "estimate" else _shares(data)
