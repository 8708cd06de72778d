"""Word what is expected of rows that have no labels yet: their loss, and their classes' shares."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.render import plots
from torch_c2st.render.wording import (
    Summary,
    amount,
    as_interval,
    confidence,
    percent_range,
    with_range,
)

if TYPE_CHECKING:
    from torch_c2st.weighting.forecast import LossEstimate
    from torch_c2st.weighting.shares import ShareEstimate

_LISTED_CLASSES = 20


def of_loss(estimate: LossEstimate) -> Summary:
    old, new = estimate.reference, (estimate.value, estimate.low, estimate.high)
    headline = f"Expect a loss of {with_range(*new)}, against {amount(old)} in the reference."
    doubted = estimate.diagnostics.get("fragile")
    if doubted:
        headline = (
            f"These rows cannot tell the loss to expect. A rough guess is {with_range(*new)}, "
            f"against {amount(old)} in the reference."
        )
    moved = "the mix of classes" if estimate.diagnostics.get("shift") == "label" else "X"
    reading = [f"This holds if only {moved} has moved. Other changes show only once labels come."]
    facts = [
        ("interval", confidence(estimate.alpha)),
        ("new rows outside the reference", f"{estimate.outside:.1%}"),
    ]
    if effective := estimate.diagnostics.get("effective_sample_size"):
        facts.append(("effective reference rows", f"{effective:,.0f}"))
    means = [("the reference", as_interval(old, old, old)), ("the new rows", as_interval(*new))]
    picture = ("The loss to expect", partial(plots.intervals, means, "mean loss"))
    return Summary(
        headline, "unknown" if doubted else "quiet", reading, facts=facts, pictures=[picture]
    )


def of_shares(estimate: ShareEstimate) -> Summary:
    before, after = estimate.before, estimate.shares
    order = sorted(after, key=lambda k: -abs(after[k] - before[k]))
    intervals = {k: as_interval(after[k], estimate.low[k], estimate.high[k]) for k in order}
    ranges = {k: percent_range(intervals[k]) for k in order}
    first = order[0]
    if estimate.diagnostics.get("fragile"):
        headline = "These rows cannot tell the classes' shares."
        summary = Summary(headline, "unknown", ["The shares below are rough guesses."])
    else:
        summary = Summary(
            f"Class {first} is about {after[first]:.0%} of the new rows ({ranges[first]}), "
            f"against {before[first]:.0%} in the reference.",
            "quiet",
            ["This holds if only the mix of classes has moved."],
        )
    weights = estimate.weights
    summary.sections[f"Each class's share ({confidence(estimate.alpha)} intervals)"] = [
        (str(k), f"{before[k]:.1%} to {after[k]:.1%} ({ranges[k]}), weight {weights[k]:.3g}")
        for k in order[:_LISTED_CLASSES]
    ]
    drawn = order[: plots.MOST_BARS]
    shown, marks = [(str(k), intervals[k]) for k in drawn], [before[k] for k in drawn]
    summary.pictures = [("The shares to expect", partial(plots.expected_shares, shown, marks))]
    return summary
