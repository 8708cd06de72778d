"""The words for a remedy."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.findings import Interval, Option, RemedyData
from torch_c2st.render import plots
from torch_c2st.render.scores import score_rows, write_change, write_gain, write_score
from torch_c2st.render.wording import Rows, Summary, confidence, some

if TYPE_CHECKING:
    from torch_c2st.adaptation.remedy import Remedy

_ASSUMES = {
    "nothing": "keeps the model as it is",
    "align X": "assumes that each column was only shifted and scaled",
    "importance weights": "assumes that Y given X is the same",
    "class weights": "assumes that only the mix of classes moved",
    "centroids": "assumes that the inputs drifted, and that each class is still a cluster",
}
# An option with less of the blend's weight than this is not named in a sentence.
_NOTABLE_WEIGHT = 0.15
_TRADED = ("error", "recall", "precision")


def summarize(remedy: Remedy) -> Summary:
    data = remedy.to_dict()
    summary = _unmeasured(data) if data["gain"] is None else _measured(data, data["gain"])
    old, new = data["diagnostics"]["rows"]
    summary.facts = [("rows", f"{old:,} old and {new:,} new")]
    if spare := data["diagnostics"].get("unlabelled_rows"):
        summary.facts.append(("new rows with no label", f"{spare:,} more, whose X was used"))
    if data.get("forward"):
        summary.facts.append(("scored", "forward in time; the intervals are for a later span"))
    if data["model"] == "probe":
        summary.facts.append(("the model", "a linear probe of the old rows"))
    if fits := data.get("fits"):
        summary.facts.append(("calls of fit", str(fits)))
    return summary


def _unmeasured(data: RemedyData) -> Summary:
    chosen = max(data["options"], key=lambda each: each["weight"])["name"]
    action = {
        "class weights": "A new mix of classes fits X, so the classes are reweighted",
        "centroids": "The inputs seem to have drifted, so the classes' new centroids are used",
    }.get(chosen, "The model is left as it is")
    reading = [
        "Any of these can do harm if its assumption fails. Pass option= to use one of them, or "
        "label some new rows to have them compared."
    ]
    if chosen != "nothing":
        reading.insert(0, f"This {_ASSUMES[chosen]}.")
    table: Rows = [(each["name"], _ASSUMES[each["name"]]) for each in data["options"]]
    return Summary(
        f"{action}. With no new labels, no gain can be measured.",
        "unknown",
        reading,
        {"Options that need no new labels": table},
    )


def _costs(data: RemedyData) -> list[str]:
    """What a moved threshold surely makes worse."""
    return [
        f"The price: the {each['name']} goes from {write_score(each['name'], each['before'])} to "
        f"{write_score(each['name'], each['after'] or 0)}."
        for each in data["scorecard"][1:]
        if (change := each["change"]) and each["name"] in _TRADED
        if (change["low"] > 0 if each["name"] == "error" else change["high"] < 0)
    ][:1]


def _made_of(options: list[Option], leading: list[str], gain: Interval) -> str:
    names = ["the model as it is" if name == "nothing" else repr(name) for name in leading]
    for own in (each["gain"] for each in options if each["weight"] == 1):
        flattered = own and own["estimate"] > gain["estimate"] + 1e-6 * abs(own["estimate"])
        return f"It is the option {names[0]}" + (
            ", whose own gain below is flattered by having been chosen." if flattered else "."
        )
    return "It averages the options below" + (f", mostly {some(names)}." if names else ".")


def _measured(data: RemedyData, gain: Interval) -> Summary:
    options, loss = data["options"], data["loss"]
    write, before = partial(write_score, loss), options[0]["loss"] or 0.0
    leading = [
        o["name"]
        for o in sorted(options, key=lambda o: -o["weight"])
        if o["weight"] >= _NOTABLE_WEIGHT
    ]
    after = write(
        data["scorecard"][0]["after"] or 0 if data["scorecard"] else before - gain["estimate"]
    )
    move = f"from {write(before)} to {after}, a gain of {write_change(loss, gain)}"
    retrained = data["model"] == "retrained"
    subject = f"Retraining ({leading[0]})" if retrained else "The remedy"
    if options[0]["weight"] == 1:
        summary = Summary("Nothing did better than the model as it is: keep it.", "quiet")
    elif gain["low"] > 0:
        summary = Summary(f"{subject} takes the {loss} on new rows {move}.", "changed")
    else:
        headline = f"{subject} may help, but that is not yet clear: the {loss} goes {move}."
        summary = Summary(headline, "unknown")
    if not retrained and options[0]["weight"] < 1:
        if gain["estimate"] <= 0:
            summary.reading.append("It was chosen since its probabilities are nearer the labels.")
        summary.reading += [*_costs(data), _made_of(options, leading, gain)]
        ensemble = data["ensemble"]["estimate"] if "ensemble" in data else 0
        if ensemble > 0 and gain["estimate"] > 0:
            rest = gain["estimate"] - ensemble
            owed = f"about {write_gain(loss, rest)}" if rest > 0 else "none of this"
            summary.reading.append(
                f"An ensemble that knows only the old rows gains {write_gain(loss, ensemble)}, so "
                f"{owed} is owed to the new rows."
            )
    if data.get("forward") and options[0]["weight"] < 1:
        summary.reading.append("It follows no trend, so fit it again as newer labels come.")
    if threshold := data.get("threshold"):
        summary.reading.append(
            "It moves the threshold by shifting the probabilities. Keep flagging from {:g}: that "
            "now takes the rows whose chance is {:.2g} or more.".format(*threshold)
        )
    if data["mechanism"] == "labels":
        rows = some(data["suspects"][:8])
        summary.reading.append(
            "The labels look changed, and the gain is measured against the new ones. If those are "
            "wrong, the remedy learns their mistakes. See remedy.report"
            + (f", and check rows {rows} first." if rows else ".")
        )
    table: Rows = [
        (
            each["name"],
            f"{write(each['loss'])}, gain {write_change(loss, each['gain'])}"
            + ("" if retrained else f", weight {each['weight']:.0%}"),
        )
        for each in options
        if each["loss"] is not None and each["gain"] is not None
    ]
    title = f"Each option's {loss} alone ({confidence(data['alpha'])} intervals)"
    if options[0]["weight"] < 1:
        summary.sections["On new rows, before and after the remedy"] = score_rows(data["scorecard"])
    summary.sections[title] = table
    gains = [("the remedy", gain), *((o["name"], o["gain"]) for o in options[1:] if o["gain"])]
    summary.pictures = [
        ("Each option's gain", partial(plots.intervals, gains, f"gain in the {loss}"))
    ]
    if curves := data.get("calibration"):
        summary.pictures.append(("Calibration on new rows", partial(plots.calibrations, curves)))
    return summary
