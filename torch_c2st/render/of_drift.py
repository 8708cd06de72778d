"""What a diagnosis says when the inputs drifted."""

from torch_c2st.findings import DiagnosisData, Drifted
from torch_c2st.render.wording import Rows, Summary, amount, group_names

_NAMED, _SHOWN = 3, 10


def _level(value: float, drift: Drifted) -> str:
    return f"{value:.0%}" if drift["loss"] in (None, "error") else amount(value)


def summarize(data: DiagnosisData, drift: Drifted) -> Summary:
    (one, two), rise = group_names(data["concept"]), drift["rise"]
    subject = f"the {drift['loss']}" if drift["loss"] else "a simple model's error"
    move = f"from {_level(drift['before'], drift)} to {_level(drift['after'], drift)}"
    opening = "The inputs drifted within the classes"
    if rise["low"] > 0:
        headline, tone = f"{opening}, and {subject} rose {move}: retrain on new rows.", "changed"
    elif rise["high"] < 0:
        headline = f"{opening}, and {subject} fell {move}: check what made the rows easier."
        tone = "unknown"
    else:
        headline = f"{opening}, though {subject} has not clearly risen ({move}): find out why."
        tone = "unknown"
    reading = []
    if len(drift["classes"]) > _NAMED:
        names = ", ".join(str(each["class"]) for each in drift["classes"][:_NAMED])
        reading.append(f"Classes {names} moved most.")
    reading.append(
        f"Look at how the inputs of {two} were made, such as a new camera, sensor or preprocessing "
        f"step. Rows from a source that {one} lacks would look the same. Weights on old rows "
        "cannot undo this, and it is no reason to relabel."
    )
    return Summary(headline, tone, reading)


def table(drift: Drifted) -> dict[str, Rows]:
    rows = [
        (
            str(each["class"]),
            f"moved by {each['size']:.2f} of its spread, {each['spread_ratio']:.2f} times as wide; "
            f"{drift['loss'] or 'error'} {_level(each['before'], drift)} to "
            f"{_level(each['after'], drift)}",
        )
        for each in drift["classes"][:_SHOWN]
    ]
    return {"How each class drifted": rows}
