"""Running a case, and keeping its answer."""

import contextlib
import json
import re
import tempfile
import warnings
from pathlib import Path

import torch

import torch_c2st as c2st
from tests.net.answers import plain, shortened
from tests.net.cases import CASES

FOLDER = Path(__file__).with_name("records")


def answer(name):
    """Run a case in an empty folder. A refusal is an answer too."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(action="ignore"),
    ):
        torch.manual_seed(0)
        try:
            return shortened(plain(CASES[name]()))
        except c2st.InputError as error:
            return {"refused": str(error)}


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def record(name, found):
    """Write a line for each field, and each of its entries, so that git's diffs can be read."""
    text = json.dumps(found, indent=1, ensure_ascii=False)
    text = re.sub(r"\n {3,}|\n  (?=[]}])", " ", text)
    (FOLDER / f"{name}.json").write_text(text + "\n", "utf-8")
