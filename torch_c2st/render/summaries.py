"""Word any stored answer, by its kind."""

from torch_c2st.render import of_changes, of_diagnosis, of_result
from torch_c2st.render.wording import Data, Summary, amount, confidence


def _estimate(data: Data) -> Summary:
    headline = (
        f"Expect a loss of {amount(data['value'])} ({amount(data['low'])} to "
        f"{amount(data['high'])}), against {amount(data['reference'])} in the reference."
    )
    reading = ["This holds if only X has moved. A change in Y given X shows only once labels come."]
    facts = [
        ("interval", confidence(data["alpha"])),
        ("new rows outside the reference", f"{data['outside']:.1%}"),
    ]
    if effective := data["diagnostics"].get("effective_sample_size"):
        facts.append(("effective reference rows", f"{effective:,.0f}"))
    return Summary(headline, "quiet", reading, facts=facts, warnings=data["warnings"])


def summarize(data: Data) -> Summary:
    return {
        "result": of_result.summarize,
        "diagnosis": of_diagnosis.summarize,
        "changes": of_changes.summarize,
        "estimate": _estimate,
    }[data["kind"]](data)
