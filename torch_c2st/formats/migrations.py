"""Every step from an earlier version of a stored format to a later one."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.formats.old_modules import OldReader, OldStart
from torch_c2st.formats.stored import module_named

State = dict[str, Any]


def _result_1(result: State) -> State:
    """Releases up to 0.3.0 stored a warning's sentence without its kind."""
    kinds = [
        "fragile" if warning.startswith("This rejection is fragile") else None
        for warning in result.get("warnings", [])
    ]
    return {"warning_kinds": kinds, **result}


def _diagnosis_2(diagnosis: State) -> State:
    """It had an action but no cause, and no account of the classes. What it lacks is empty."""
    concept, materiality = diagnosis["concept"], diagnosis.get("materiality")
    if concept["inconclusive"]:
        cause, ground = "undecided", "inconclusive"
    elif materiality == "material":
        cause, ground = "concept", materiality
    elif concept["reject"] and concept["diagnostics"].get("fragile"):
        cause, ground = "undecided", materiality or "fragile"
    elif concept["reject"]:
        cause, ground = "concept", materiality or ""
    else:
        cause = "covariate" if diagnosis["covariate"]["reject"] else "none"
        ground = materiality or ""
    context = {"purpose": "monitor", "direction": "both", "of_loss": False}
    in_2: State = {"parts": {}, "impact": {}, "suspects": [], "transitions": []}
    in_3: State = {"classes": [], "noise": None, "responses": [], "context": context}
    return in_2 | in_3 | {"cause": cause, "ground": ground} | diagnosis


def _diagnosis_3(diagnosis: State) -> State:
    """It named no mechanism, and did not look for drift."""
    cause, of_x = diagnosis["cause"], diagnosis["covariate"]
    x_stayed = not (of_x["reject"] or of_x["inconclusive"])
    mechanism = {"none": "none", "label": "selection"}.get(cause, "unknown")
    if cause == "covariate" and diagnosis["parts"].get("new_share", 0) < 0.25:
        mechanism = "selection"
    if cause == "concept" and (x_stayed or diagnosis["transitions"] or diagnosis["noise"]):
        mechanism = "labels"
    return {"mechanism": mechanism, "drift": None, "rankings": [], **diagnosis}


def _diagnosis_4(diagnosis: State) -> State:
    """Its transitions had the key `unlike`. Suspects without scores get their ranks as those."""
    for transition in diagnosis["transitions"]:
        transition.pop("unlike", None)
    rows = diagnosis["suspects"]
    if rows and not diagnosis["rankings"]:
        scores = [1 - place / len(rows) for place in range(len(rows))]
        diagnosis["rankings"] = [{"rows": [], "scores": []}, {"rows": list(rows), "scores": scores}]
    if "class_names" in diagnosis["context"]:
        _name_classes(diagnosis, diagnosis["context"].pop("class_names"))
    return diagnosis


def _diagnosis_5(diagnosis: State) -> State:
    """It scored no model, and chose no words or specimens."""
    return {"scorecard": [], "harm": {}, "words": [], "specimens": {}} | diagnosis


def _name_classes(diagnosis: State, names: dict[str, str]) -> None:
    """A callback's report kept its classes' numbers, with their names beside them."""
    drifted = (diagnosis["drift"] or {}).get("classes", [])
    for entry in [*diagnosis["transitions"], *diagnosis["classes"], *drifted]:
        for key in entry.keys() & {"from", "to", "class"}:
            entry[key] = names.get(str(entry[key]), entry[key])
    rates = {f"y = {number}": f"y = {name}" for number, name in names.items()}
    for gap in diagnosis["gaps"]:
        gap["name"] = rates.get(gap["name"], gap["name"])
    new = diagnosis["context"].get("new_classes", [])
    new[:] = [names.get(str(label), label) for label in new]


def _detector_1(detector: State) -> State:
    """It kept no rows, watched at most 48 classes, and took no notice of an unseen one."""
    reference = detector["reference"]
    if reference["concept"] is not None:
        reference["concept"]["response"] |= {"most_classes": 48, "categories": 0}
    return detector


def _detector_2(detector: State) -> State:
    """Version 3 holds its maps as modules, and has another basis."""
    covariate, concept = detector["reference"]["covariate"], detector["reference"]["concept"]
    covariate["ranker"] = module_named("Ranker", covariate["ranker"])
    if concept is not None:
        basis, response = concept.pop("basis"), concept["response"]
        response["reduction"] = module_named("Rotation", response["reduction"])
        response["ranker"] = module_named("Ranker", response["ranker"])
        concept["reader"] = OldReader(
            module_named("Rotation", concept["reduction"]),
            module_named("Ranker", basis.pop("ranker")),
            log_scale=concept["log_scale"],
            **basis,
            **basis["metric"],
            **(concept.get("probe") or {"weights": None, "temperature": 0.0}),
        )
    return {"run": {"arrived": detector["evidence"]["covariate"]["rows"]}, **detector}


def _ratio_2(ratio: State) -> State:
    """Version 3 holds the network's start as a module."""
    members = ratio["members"]
    start = {
        name.rpartition(".")[2]: tensor
        for name, tensor in members["tensors"].items()
        if name.startswith("start.")
    }
    members["start"] = OldStart(**start) if start else None
    return ratio


def _schema_1(old: State) -> State:
    """A schema as detectors and ratios up to version 3, and remedies of version 1, held it."""
    centre, levels = old["centre"], old["levels"]
    return {
        "numeric_names": old["numeric_names"],
        "category_names": list(levels),
        "levels": list(levels.values()),
        **{name: old[name] for name in ("names", "named", "image_shape", "byte_pixels", "form")},
        "offsets": old.get("offsets", {}),
        "units": {"centre": centre, "reach": old["scale"], "spread": centre.new_ones(())},
        "fill": centre,
    }


def _ratio_3(ratio: State) -> State:
    return _with_encoder(
        ratio | {"schema": _schema_1(ratio["schema"])}, ratio.get("encoder_identity")
    )


def _with_encoder(state: State, record: State | None) -> State:
    """The encoder's name and its record were held apart, and the first versions had no record."""
    return state | {"encoder": {"name": state["encoder"], "record": record}}


def _target_1(schema: State, response: State) -> State:
    """What a detector up to version 3 took Y for: one category or a few numbers were classes."""
    if len(schema["names"]) > 1:
        return {"kind": "mixed" if schema["levels"] else "numbers"}
    if schema["levels"]:
        (keys,) = schema["levels"].values()
        whole = all(re.fullmatch("0|-?[1-9][0-9]*", key) for key in keys)
        return {"kind": "classes", "classes": sorted(map(int, keys) if whole else keys)}
    numbers = response["values"] * schema["scale"] + schema["centre"]
    if not len(numbers) or (numbers - numbers.round()).abs().max() > 1e-3:
        return {}
    return {"kind": "classes", "classes": numbers.round().long().tolist(), "from_numbers": True}


def _detector_3(detector: State) -> State:
    """Version 4 has today's schemas, with Y's target, and holds the evidence in the run."""
    reference, run = detector["reference"], detector["run"]

    def rows(old: State | None) -> State | None:
        if old is None:
            return None
        tables = {
            role: {
                "numeric": cells["numbers"],
                "names": reference[role]["names"],
                "categories": cells["keys"],
            }
            for role, cells in old.items()
            if role in ("x", "y") and cells is not None
        }
        return (
            old | tables | {"places": torch.tensor(old["places"], dtype=torch.long, device="cpu")}
        )

    reference |= {"x": _schema_1(reference["x"]), "rows": rows(reference.get("rows"))}
    if reference["y"] is not None:
        target = _target_1(reference["y"], reference["concept"]["response"])
        reference["y"] = _schema_1(reference["y"]) | {"target": target}
    recent = {"covariate": run.get("latest"), "concept": run.get("labelled")}
    run["recent"] = {question: rows(old) for question, old in recent.items() if old is not None}
    run |= {"evidence": detector["evidence"], "pending": rows(run.get("pending"))}
    detector["settings"]["types"] = detector.pop("types")
    return _with_encoder(detector, reference.get("encoder"))


def _remedy_1(remedy: State) -> State:
    reading = remedy["reading"]
    reading |= {"schema": _schema_1(reading["schema"]), "outputs": reading.pop("layout")}
    return _with_encoder(remedy, reading["identity"])


def _schema_2(schema: State | None) -> None:
    """It knew two depths of pixels, and of boxes only their classes."""
    if schema is not None:
        schema["depth"] = "small" if schema.pop("byte_pixels") else "unit"
        classes = schema["form"].get("boxes")
        boxes = {"classes": classes, "counted": classes if len(classes or ()) > 1 else []}
        schema["form"] |= {"boxes": boxes if classes else None, "as_released": True}


def _media_as_released(state: State, *schemas: State | None) -> State:
    """Later images, sounds and boxes must be read as those were that it was fitted on."""
    for schema in schemas:
        _schema_2(schema)
    return state | {"encoder": state["encoder"] | {"as_released": True}}


def _detector_4(detector: State) -> State:
    reference, run = detector["reference"], detector["run"]
    # Each table of kept rows held an empty form, in the old layout.
    for rows in filter(None, [reference["rows"], run["pending"], *run["recent"].values()]):
        for table in filter(None, [rows["x"], rows.get("y")]):
            table.pop("form", None)
    return _media_as_released(detector, reference["x"], reference["y"])


def _ratio_4(ratio: State) -> State:
    return _media_as_released(ratio, ratio["schema"])


def _remedy_2(remedy: State) -> State:
    return _media_as_released(remedy, remedy["reading"]["schema"])


def _figures_of_remedy_1(figures: State) -> State:
    """It was measured in one loss, and had no scorecard."""
    return {"scorecard": [], **figures, "format_version": 2}


def _remedy_3(remedy: State) -> State:
    """Its outputs were a softmax or unbounded numbers, and it never moved a threshold."""
    old = remedy["blend"]
    link = "softmax" if old.units is None else "gaussian"

    def linked(each: Any) -> Any:
        fields = ("option", "reads", "temperature", "beta")
        return each and module_named(
            "Correction", {n: getattr(each, n) for n in fields} | {"link": link}
        )

    frame = {name: getattr(old, name) for name in ("basis", "alignment", "units")}
    frame |= {"centres": old.alignment.scale.new_zeros((2, 0)), "link": link, "bounds": None}
    parts = {"probe": linked(old.probe), "corrections": list(map(linked, old.corrections))}
    parts |= {"frame": module_named("Frame", frame), "mixes": old.mixes, "odds": {}}
    findings = _figures_of_remedy_1(remedy["findings"])
    return remedy | {"blend": module_named("Mixture", parts), "findings": findings}


def _checkpoint_1(record: State) -> State:
    """Version 2 added the columns' names.

    Version 3 added the probe, which stays unfitted, and 4 the wiring. Without that a module
    keeps its constructor's.
    """
    return {"columns": {}, **record}


def add_origin(_: nn.Module, state: dict[str, Tensor], prefix: str, *__: object) -> None:
    """The default backbone counted from 0 in checkpoints of version 1.

    This is a hook of `load_state_dict`, since a user's own checkpoint may hold that backbone.
    """
    mean = state.get(f"{prefix}scaling.running_mean")
    if mean is not None and not nn.parameter.is_lazy(mean):
        state.setdefault(f"{prefix}scaling.origin", torch.zeros_like(mean))


# A step is taken, in order, by whatever has the version that it is listed under or an earlier one.
MIGRATIONS: dict[str, dict[int, Callable[[State], State]]] = {
    "result": {1: _result_1},
    "diagnosis": {2: _diagnosis_2, 3: _diagnosis_3, 4: _diagnosis_4, 5: _diagnosis_5},
    "remedy": {1: _figures_of_remedy_1},
    "saved detector": {1: _detector_1, 2: _detector_2, 3: _detector_3, 4: _detector_4},
    "saved ratio": {2: _ratio_2, 3: _ratio_3, 4: _ratio_4},
    "saved remedy": {1: _remedy_1, 2: _remedy_2, 3: _remedy_3},
    "module checkpoint": {1: _checkpoint_1},
}
