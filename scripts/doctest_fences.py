"""For the manual's reference: show each docstring's example as code."""

from typing import Any

from griffe import Extension


class DoctestFences(Extension):
    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring and ">>> " in obj.docstring.value:
            prose, _mark, example = obj.docstring.value.partition(">>> ")
            obj.docstring.value = f"{prose}```pycon\n>>> {example}\n```"
