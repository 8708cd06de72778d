"""What is compared of each kind of answer.

Figures are free of Y's units and of the classes' names. A row of the new group is given by its
place before any row was added, under a key that starts with "rows".
"""

import numpy as np


def evidence(pvalue):
    return float(np.sqrt(-np.log(max(float(pvalue), 1e-300))))


def by_class(names, values, group):
    """The values in the classes' first order. A file may have turned class 2 into "2"."""
    found = dict(zip(map(str, names), values))
    assert sorted(found) == sorted(map(str, group.classes)), "These are not the classes."
    return [found[str(name)] for name in group.classes]


def of_test(result):
    return {"statistic": result.statistic, "evidence": evidence(result.pvalue)}


def of_model_test(result, group):
    rows = result.details["inputs"][:2]
    return {**of_test(result), "rows": group.origin[rows].tolist()}


def of_diagnosis(report, new):
    squared = any(gap["name"] == "squared error" for gap in report.gaps)
    unit, names = new.y_unit ** (2 if squared else 1), list(map(str, new.classes))
    return {
        **of_test(report.concept),
        "action": report.action,
        "gaps": sorted(gap["unexplained"]["estimate"] / unit for gap in report.gaps),
        "transitions": [names.index(str(each["from"])) for each in report.transitions],
        "rows": sorted(new.origin[report.suspects[:3]].tolist()),
    }


def of_scan(changes, stream):
    sizes = [abs(change["size"]) / stream.y_unit for change in changes.changes]
    return {**of_test(changes), "sizes": sizes, "dates": [each["at"] for each in changes.changes]}


def of_loss(estimate, new):
    return {name: getattr(estimate, name) / new.y_unit for name in ("value", "low", "high")}


def of_shares(estimate, old):
    return {"shares": by_class(estimate.shares, estimate.shares.values(), old)}


def of_weights(weights, group):
    return {"weights": np.asarray(weights, float)[group.origin >= 0].tolist()}


def of_gain(remedy):
    return {"gain": remedy.gain["estimate"] / remedy.options[0]["loss"]}


def of_predictions(values, later, columns=None):
    """`columns` names the classes of the values, which are put back in their first order."""
    values = np.array(values.tolist(), float)
    if later.classes and columns:
        values = np.array(by_class(columns, values.T, later))
    return {"predictions": (values / later.y_unit).ravel().tolist()}


def of_look(look):
    return {
        "evidence": evidence(look["concept_pvalue"]),
        "size": float(look["effective_sample_size"]),
    }
