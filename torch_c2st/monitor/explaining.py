"""A look's two samples, and their diagnosis in the terms of the user's datasets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch_c2st.api.calls import checked_call, recorded
from torch_c2st.data.datasets import class_names, innermost
from torch_c2st.data.language import Answers
from torch_c2st.data.rows import take_rows
from torch_c2st.data.sample import Sample, prepare
from torch_c2st.data.tables.column_kinds import Types
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Example, as_text, example
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.monitor.look import Rows, label_types, usable
from torch_c2st.monitor.sampling import Sampled
from torch_c2st.monitor.tensors import Decode, Labels, of_labels


@dataclass(frozen=True)
class Compared:
    """The reference's rows and the current ones. A group is None if it served none."""

    groups: list[Sampled | None]
    labels: list[Labels | None]
    decode: Decode | None

    @classmethod
    def of(cls, groups: list[Sampled | None], decode: Decode | None) -> "Compared":
        given = [group.y for group in groups if group and group.y is not None]
        read = iter(of_labels(given, decode) if given else [])
        labels = [next(read) if group and group.y is not None else None for group in groups]
        return cls(groups, labels, decode)

    @property
    def labelled(self) -> bool:
        return all(group is None or group.y is not None for group in self.groups)

    @property
    def rows(self) -> tuple[Rows | None, Rows | None]:
        reference, current = (
            (group.x, labels.numbers.to(group.x.device) if labels else None) if group else None
            for group, labels in zip(self.groups, self.labels, strict=True)
        )
        return reference, current


def explain(
    compared: Compared,
    alpha: float,
    seed: int,
    types: Types | None,
    learned: bool,
    show: Callable[[Any], tuple[Any, Any]],
) -> ShiftReport:
    """At the run's alpha, since the look has already paid for its alarm.

    `show` gives the X and Y of one row of a dataset.
    """
    groups, pairs, numbers, decode = list[Sampled](), [], [], compared.decode
    for group, labels, rows in zip(compared.groups, compared.labels, compared.rows, strict=True):
        assert group and labels and rows
        kept = usable(*rows).nonzero()[:, 0].cpu().numpy()
        groups.append(group.taken(kept))
        pairs.append((groups[-1].x, take_rows(labels.named, kept)))
        numbers.append(labels.numbers)
    (reference, current), types = groups, label_types(numbers, types)
    texts = [decode(row) for each in groups for row in each.tokens or ()] if decode else []

    def shown(row: int, read: Sample) -> Example:
        if decode and current.tokens:
            y = decode(current.y[row]) if isinstance(current.y, Answers) else _plain(current.y[row])
            return Example(row, cells={"y": as_text(y), "x": as_text(decode(current.tokens[row]))})
        if current.dataset is None:
            return example((iter(()), None), row, read)
        return replace(example((current.dataset, None), current.indices[row], read, show), row=row)

    with checked_call(alpha, progress=False):
        sample, rng = prepare(pairs, seed=seed, types=types)
        sample = replace(sample, learned_x=learned, texts=tuple(texts))
        question = Question(names=["the reference", "the current data"])
        settings = recorded({"seed": seed, "types": types})
        report = diagnose(sample, alpha, settings, rng, question, shown)
    if report.classes and (names := class_names(innermost(current.dataset))):
        report = _with_class_names(
            report, dict(zip(map(str, range(len(names))), names, strict=True))
        )
    return report.renumbered(current.indices, reference.indices)


def _plain(label: Any) -> Any:
    return label.tolist() if hasattr(label, "tolist") else label


def _with_class_names(report: ShiftReport, names: dict[str, str]) -> ShiftReport:
    """The sentences use the names. The findings keep the numbers that the model trains on."""
    for each in report.examples:
        each.cells |= {k: names.get(v, v) for k, v in each.cells.items() if k == "y"}
        each.expected = each.expected and names.get(each.expected, each.expected)
    return replace(report, context=report.context | {"class_names": names})
