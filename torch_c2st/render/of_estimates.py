"""Word what is expected of rows that have no labels yet: their loss, and their classes' shares."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.render import plots
from torch_c2st.render.wording import (
    Rows,
    Summary,
    amount,
    as_interval,
    confidence,
    percent,
    with_range,
)

if TYPE_CHECKING:
    from torch_c2st.weighting.forecast import LossEstimate
    from torch_c2st.weighting.shares import ShareEstimate

_LISTED_CLASSES = 20


def of_loss(estimate: LossEstimate) -> Summary:
    old, new = estimate.reference, (estimate.value, estimate.low, estimate.high)
    found = estimate.diagnostics
    write = percent if found.get("rate") else amount
    moved = "the mix of classes" if found.get("shift") == "label" else "X"
    basis = f"This holds if only {moved} has moved. Other changes show only once labels come."
    if found.get("from_outputs", 0) >= 0.5:
        basis = "It rests on the model's own outputs, which can be sure and wrong."
    headline, reading = f"Expect a loss of {with_range(*new, write)}", [basis]
    if doubted := found.get("fragile"):
        span = f"{write(estimate.low)} to {write(estimate.high)}"
        headline = f"These rows cannot tell the loss more closely than {span}"
        reading = [f"A rough guess is {write(estimate.value)}. {basis}"]
    headline += f", against {write(old)} in the reference."
    facts: Rows = [
        ("interval", confidence(estimate.alpha)),
        ("new rows outside the reference", percent(estimate.outside)),
    ]
    if effective := found.get("effective_sample_size"):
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
    ranges = {k: f"{percent(estimate.low[k])} to {percent(estimate.high[k])}" for k in order}
    first = order[0]
    against = f", against {percent(before[first])} in the reference."
    if estimate.diagnostics.get("fragile"):
        headline = f"These rows cannot tell class {first}'s share more closely than {ranges[first]}"
        summary = Summary(headline + against, "unknown", ["The guesses below are rough."])
        values = {k: f"{ranges[k]}, perhaps {percent(after[k])}" for k in order}
    else:
        headline = (
            f"Class {first} is about {percent(after[first])} of the new rows ({ranges[first]})"
        )
        reading = ["This holds if only the mix of classes has moved."]
        summary = Summary(headline + against, "quiet", reading)
        values = {k: f"{percent(after[k])} ({ranges[k]})" for k in order}
    weights = estimate.weights
    summary.sections[f"Each class's share ({confidence(estimate.alpha)} intervals)"] = [
        (str(k), f"was {percent(before[k])}, now {values[k]}, weight {weights[k]:.3g}")
        for k in order[:_LISTED_CLASSES]
    ]
    drawn = order[: plots.MOST_BARS]
    shown, marks = [(str(k), intervals[k]) for k in drawn], [before[k] for k in drawn]
    summary.pictures = [("The shares to expect", partial(plots.expected_shares, shown, marks))]
    return summary
