"""What an exact test says: of two sides that answer the same inputs, or of a model."""

from torch_c2st.findings import ExactFinding, ResultData
from torch_c2st.render.wording import NOT_PROOF, Summary, group_names, p_text

# For each kind, when side 2 has more of its feature, less, or neither. In a model's test, side 2
# is the real outcomes. {} stands for the column, class or region.
_OF_MODEL = {
    "location": ("it is biased low in {}", "it is biased high in {}", "it is biased"),
    "class": (
        "it gives {} too little chance",
        "it gives {} too much chance",
        "its classes' chances are biased",
    ),
    "impossible": ("it gives no chance, or next to none, to an outcome that came",) * 3,
    "likelihood": ("it is too timid", "it is too sure", ""),
    "spread": ("it is too narrow in {}", "it is too wide in {}", "its spread is wrong"),
    "correlation": (
        "it correlates {} too little",
        "it correlates {} too much",
        "it is wrongly correlated",
    ),
    "diversity": ("its draws are too varied", "its draws are too alike", "its draws vary wrongly"),
    "outward": (
        "it is too timid, and pulled towards the mean of all rows",
        "it strays too far from the mean of all rows",
        "",
    ),
    "region": ("it is biased {}",) * 3,
    "shape": ("its skew or tails are wrong in {}",) * 3,
    "spread along X": ("its spread is wrong {}",) * 3,
    "shape along X": ("its skew is wrong {}",) * 3,
    "at each input": ("it is off, in another way at each input",) * 3,
}
_OF_PAIRS = {
    "location": ("{} is higher", "{} is lower", "the answers have moved"),
    "class": ("{} is commoner", "{} is rarer", "the classes' shares have moved"),
    "spread": ("the spread of {} is wider", "the spread of {} is narrower", "the spread differs"),
    "correlation": ("{} correlates more", "{} correlates less", "the correlations differ"),
    "diversity": (
        "the answers are less diverse",
        "the answers are more diverse",
        "the answers' diversity differs",
    ),
    "outward": (
        "the answers lie further from the mean of all inputs",
        "the answers lie nearer the mean of all inputs",
        "",
    ),
    "region": ("the gap varies {}",) * 3,
    "shape": ("the skew or tails of {} differ",) * 3,
    "spread along X": ("the spread differs {}",) * 3,
    "shape along X": ("the skew differs {}",) * 3,
    "at each input": ("the answers differ, in another way at each input",) * 3,
}


def _finding(each: ExactFinding, data: ResultData) -> str:
    kind, name, sign = each["kind"], each["name"], each["sign"]
    if kind.startswith("along"):
        kind = "outward" if name == "outward" else "region"
    elif kind == "location" and (
        " = " in (name or "") or "number" not in data["details"]["types"]["y"].values()
    ):
        kind = "class"
    elif kind == "location" and data["details"].get("words") and name != "length":
        return "the wording differs"
    phrases = (_OF_MODEL if data["question"] == "model" else _OF_PAIRS)[kind]
    return phrases[{1: 0, -1: 1, 0: 2}[sign]].format(name or "Y")


def summarize(data: ResultData) -> Summary:
    p, details, of_model = p_text(data["pvalue"]), data["details"], data["question"] == "model"
    one, two = group_names(data)
    if not data["reject"]:
        subject = (
            "fault in the model"
            if of_model
            else f"difference between {one} and {two} on the same inputs"
        )
        return Summary(
            f"No {subject} was detected ({p}).", "quiet", [NOT_PROOF], warnings=data["warnings"]
        )
    found: dict[str, str] = {}
    for each in details["findings"]:
        if (text := _finding(each, data)).casefold() not in map(str.casefold, found):
            found[text] = p_text(each["pvalue"])
    headline = (
        f"The model is off ({p}): "
        if of_model
        else f"On the same inputs, {two} differs from {one} ({p}): "
    )
    summary = Summary(f"{headline}{next(iter(found))}.", "changed", [], warnings=data["warnings"])
    summary.sections = {
        "What is off (adjusted p-values)" if of_model else f"In {two} (adjusted p-values)": list(
            found.items()
        ),
        "Where to look first": [
            (
                "rows, counting from 0" if of_model else "inputs",
                ", ".join(f"{each!s:.40}" for each in details["inputs"][:8]),
            )
        ],
    }
    return summary
