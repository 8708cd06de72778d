"""The adapt command: fit a remedy, and write corrected predictions for the last file's rows."""

import argparse
import csv
import io

import numpy as np
from torch import Tensor

from torch_c2st import api
from torch_c2st.adaptation.remedy import Remedy
from torch_c2st.cli.gathering import Inputs, say
from torch_c2st.formats import write_whole


def adapt(args: argparse.Namespace, inputs: Inputs) -> Remedy:
    """The second group's rows that have a label choose the remedy."""
    xs, ys, guesses = map(inputs.split, (inputs.x, inputs.y, inputs.prediction))
    labelled, clusters = ys[1].notna().all(axis=1).to_numpy(), inputs.split(inputs.cluster)
    used = labelled if labelled.any() else ~labelled
    for name, why in inputs.left_out.items():
        say("note", f"Column {name!r} {why}, and is left out.")
    remedy = api.adapt(
        xs[0],
        ys[0],
        xs[1][used],
        ys[1][used] if labelled.any() else None,
        predictions=guesses and (guesses[0], guesses[1][used]),
        clusters=clusters and (clusters[0], clusters[1][used]),
        types={name: "number" for name in args.numeric if name in inputs.y} or None,
        **{name: getattr(args, name) for name in ("loss", "alpha", "seed", "device", "missing")},
    )
    if args.save:
        remedy.save(args.save)
    if args.output:
        corrected = remedy(xs[-1], guesses and guesses[-1])
        own = [str(each) for each in remedy.classes] or list(inputs.y.columns)
        names = list(inputs.prediction.columns) if inputs.prediction is not None else own
        names = own if len(own) > 1 and not remedy.classes else names
        write_whole(args.output, _as_csv(inputs.split(inputs.places)[-1], names, corrected))
    return remedy


def _as_csv(rows: np.ndarray, names: list[str], corrected: Tensor) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # The prefix also keeps a spreadsheet from reading a name as a formula.
    writer.writerow(["row", *(f"corrected_{name}" for name in names)])
    lines = zip(rows.tolist(), corrected.reshape(len(rows), -1).tolist(), strict=True)
    writer.writerows([row, *(f"{value:.7g}" for value in line)] for row, line in lines)
    return text.getvalue()
