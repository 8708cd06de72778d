"""Modules that are built whole from their fields, and can be rebuilt from their `state_dict`."""

from typing import Any, ClassVar, dataclass_transform

from torch import Tensor, nn


@dataclass_transform(eq_default=False)
class Stored(nn.Module):
    """A dataclass whose tensors are buffers. Its other fields are modules or plain JSON values.

    The names of subclasses and of their fields are part of the saved formats.
    """

    _classes: ClassVar[dict[str, type["Stored"]]] = {}
    _fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls._fields += tuple(cls.__annotations__)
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

    def get_extra_state(self) -> dict[str, Any]:
        plain = {name: vars(self)[name] for name in self._fields if name in vars(self)}
        return {"class": type(self).__name__, "fields": plain}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state["fields"])


def restored(state: dict[str, Any], prefix: str = "") -> Any:
    """The module whose `state_dict` this is. Only `Stored` classes are ever made."""
    if f"{prefix}_extra_state" not in state:
        parts = list[Stored]()
        while f"{prefix}{len(parts)}._extra_state" in state:
            parts.append(restored(state, f"{prefix}{len(parts)}."))
        return parts
    extra = state[f"{prefix}_extra_state"]
    kind, fields = Stored._classes[extra["class"]], dict(extra["fields"])
    for name in set(kind._fields) - set(fields):
        key = prefix + name
        fields[name] = state[key] if key in state else restored(state, f"{key}.")
    return kind(**fields)
