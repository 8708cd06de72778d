"""An answer as a self-contained page, or as a card in a notebook. The templates hold the layout."""

import base64
import io
from collections.abc import Sequence

import jinja2
import numpy as np
from PIL import Image

from torch_c2st.findings import AnswerData, ExampleData
from torch_c2st.render import plots
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import group_names, printable


def _data_address(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _png(picture: np.ndarray) -> str:
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "PNG")
    return _data_address("image/png", file.getvalue())


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torch_c2st.render"),
    autoescape=True,
    # Escaping leaves control characters, which can reorder a line. A macro's output has __html__.
    finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["png"] = _png


def card(data: AnswerData) -> str:
    return _TEMPLATES.get_template("card.html").render(summary=summarize(data)).strip()


def page(data: AnswerData, examples: Sequence[ExampleData] = ()) -> str:
    """`examples` are a diagnosis's raw rows, which `data` never holds."""
    summary = summarize(data)
    try:
        pictures = [
            (title, _data_address("image/svg+xml", plots.svg(draw)))
            for title, draw in summary.pictures
        ]
    except ImportError:
        pictures = [("Pictures", "")]
    shown = {}
    if data["kind"] == "diagnosis":
        settings, two = data["concept"]["settings"], group_names(data["concept"])[1]
        suspects = [each for each in examples if not each["typical"]]
        typical = [each for each in examples if each["typical"]]
        shown[f"The rows of {two} likeliest to have changed"] = suspects
        shown["Typical rows of the cluster that changed most"] = typical
    else:
        settings = data["settings"]
    template = _TEMPLATES.get_template("page.html")
    page = template.render(summary=summary, pictures=pictures, examples=shown, settings=settings)
    return page.lstrip()
