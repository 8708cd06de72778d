"""Modules that are built whole from their fields, and can be rebuilt from their `state_dict`."""

import json
from typing import Any, ClassVar, dataclass_transform

import torch
from torch import Tensor, nn

_LAYOUT = "layout"


@dataclass_transform(eq_default=False)
class Stored(nn.Module):
    """A dataclass whose tensors are buffers. Its other fields are modules or plain JSON values.

    Those values and the class's name are a buffer too, so that a `state_dict` holds only tensors.
    The names of subclasses and of their fields are part of the saved formats.
    """

    _classes: ClassVar[dict[str, type["Stored"]]] = {}
    _fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls._fields += tuple(cls.__annotations__)
        taken = Stored._classes.get(cls.__name__, cls)
        assert taken.__module__ == cls.__module__, f"Two stored classes are called {cls.__name__}."
        Stored._classes[cls.__name__] = cls

    def __init__(self, *values: Any, **named: Any) -> None:
        super().__init__()
        given = dict(zip(self._fields, values, strict=False)) | named
        for name in self._fields:
            value = given[name]
            if isinstance(value, Tensor):
                self.register_buffer(name, value)
            elif isinstance(value, list) and value and isinstance(value[0], nn.Module):
                self.add_module(name, nn.ModuleList(value))
            else:
                setattr(self, name, value)
        plain = {name: vars(self)[name] for name in self._fields if name in vars(self)}
        text = json.dumps([type(self).__name__, plain]).encode()
        self.register_buffer(_LAYOUT, torch.frombuffer(bytearray(text), dtype=torch.uint8))


def module_named(name: str, fields: dict[str, Any]) -> Stored:
    return Stored._classes[name](**fields)


def restored(state: dict[str, Tensor], prefix: str = "") -> Any:
    """The module whose `state_dict` this is. Only `Stored` classes are ever made."""
    if prefix + _LAYOUT not in state:
        parts = list[Stored]()
        while f"{prefix}{len(parts)}.{_LAYOUT}" in state:
            parts.append(restored(state, f"{prefix}{len(parts)}."))
        return parts
    name, fields = json.loads(bytes(state[prefix + _LAYOUT].tolist()))
    kind = Stored._classes[name]
    for field in set(kind._fields) - set(fields):
        key = prefix + field
        fields[field] = state[key] if key in state else restored(state, f"{key}.")
    return kind(**fields)
