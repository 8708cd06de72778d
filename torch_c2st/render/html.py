"""An answer as a self-contained page, or as a card in a notebook. The templates hold the layout."""

import base64
import io
from functools import partial
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from torch_c2st.render import plots
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import printable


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
_TEMPLATES.filters |= {"png": _png, "wav": partial(_data_address, "audio/wav")}


def card(answer: Any) -> str:
    return _TEMPLATES.get_template("card.html").render(summary=summarize(answer)).strip()


def page(answer: Any) -> str:
    summary = summarize(answer)
    try:
        pictures = [
            (title, _data_address("image/svg+xml", plots.svg(draw)))
            for title, draw in summary.pictures
        ]
    except ImportError:
        pictures = [("Pictures", "")]
    # A diagnosis keeps its settings in its tests.
    settings = getattr(answer, "concept", answer).to_dict()["settings"]
    template = _TEMPLATES.get_template("page.html")
    return template.render(summary=summary, pictures=pictures, settings=settings).lstrip()
