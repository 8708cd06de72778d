"""Tags that are off their tokens are found, and padding is no label."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Categorical, Independent
from torch.utils.data import DataLoader

import torch_c2st as c2st
from torch_c2st.data.tables.tokens import Lexicon, with_tokens
from torch_c2st.monitor import ShiftDetector

WORDS, LONGEST = 600, 14


def sentences(seed, rows=300, names=0.12, rarity=1.0):
    """Ids and tags. Names come in runs, the first of which has its own tag, and 2% are wrong."""
    rng, shape = np.random.default_rng(seed), (rows, LONGEST)
    odds = np.arange(1.0, WORDS + 1) ** -rarity
    named = rng.random(shape) < names
    named |= np.roll(named, 1, 1) & (rng.random(shape) < 0.4)
    ids = 1 + rng.choice(WORDS, shape, p=odds / odds.sum()) + WORDS * named
    tags = np.where(named, np.where(np.roll(named, 1, 1), 3, 1 + ids % 2), 0)
    tags = np.where(rng.random(shape) < 0.02, rng.integers(4, size=shape), tags)
    real = np.arange(LONGEST) < rng.integers(6, LONGEST + 1, (rows, 1))
    return np.where(real, ids, 0), np.where(real, tags, -100)


def slipped(tags, by=1, start=0):
    """From the place `start` on. Each row keeps its tags, so their shares say nothing."""
    tags = tags.copy()
    for row in tags:
        moved = np.flatnonzero(row >= 0)[start:]
        row[moved] = np.roll(row[moved], by)
    return tags


def as_words(ids, tags):
    words = [[f"w{each}" for each in row if each] for row in ids]
    return words, [["OBCI"[tag] for tag in row if tag >= 0] for row in tags]


def as_loader(ids, tags):
    rows = [{"input_ids": a, "attention_mask": a > 0, "labels": b} for a, b in zip(ids, tags)]
    return (DataLoader(rows, 32),)


FORMS = {
    "matrix": lambda ids, tags: (ids, tags),
    "dict": lambda ids, tags: ({"input_ids": torch.tensor(ids)}, torch.tensor(tags)),
    "no padding": lambda ids, tags: ({"input_ids": ids[:, :6]}, tags[:, :6]),
    "words": as_words,
    "texts": lambda ids, tags: (list(map(" ".join, (both := as_words(ids, tags))[0])), both[1]),
    "frame": lambda ids, tags: (pd.DataFrame(ids), tags),
    "column": lambda ids, tags: (
        pd.DataFrame({"town": "Ayr", "words": as_words(ids, tags)[0]}),
        pd.DataFrame({"tags": as_words(ids, tags)[1]}),
    ),
    "loader": as_loader,
}


def lengths(batch):
    return (batch["input_ids"] > 0).sum(1, keepdim=True).float()


@pytest.mark.parametrize(
    ("form", "by", "start"),
    [
        ("matrix", -1, 0),
        ("dict", 1, 2),
        ("no padding", 1, 0),
        ("frame", 1, 0),
        ("column", 1, 0),
        ("texts", 1, 0),
        ("loader", 1, 0),
    ],
)
def test_a_slip_is_found_in_every_form(form, by, start):
    ids, tags = sentences(1)
    groups = *FORMS[form](*sentences(0)), *FORMS[form](ids, slipped(tags, by, start))
    encoder = lengths if form == "loader" else None
    assert c2st.conditional_test(*groups, x_encoder=encoder).pvalue < 0.005


@pytest.mark.slow
def test_other_words_with_their_tags_in_place_raise_no_alarm():
    found = [
        c2st.conditional_test(
            *FORMS["dict"](*sentences(2 * seed)),
            *FORMS["dict"](*sentences(2 * seed + 1, rarity=0.8)),
            x_encoder=lengths,
        ).reject
        for seed in range(40)
    ]
    assert sum(found) <= 5


def test_the_lexicon_follows_its_formula():
    ids, tags = sentences(0, 120)
    tags[60:] = slipped(tags[60:])
    rows, names = with_tokens(tags, ids), list("0123")
    lexicon, expected = Lexicon.of(rows, names), []
    pairs = [[(a, b) for a, b in zip(*row) if b >= 0] for row in zip(ids, tags)]
    everywhere = Counter(pair for row in pairs for pair in row)
    for row, own in zip(ids, pairs):
        counts, belief, row = everywhere - Counter(own), np.full(6, 1 / 6), [*row, None]
        labelled = [*row[: len(own)], None]
        for t, (_, tag) in enumerate(own):
            chances = [
                lexicon.shares[tag]
                if token is None
                else (counts[token, tag] + lexicon.unknown[tag])
                / (sum(counts[token, k] for k in range(4)) + 1)
                for token in (
                    row[t],
                    row[t - 1],
                    row[t + 1],
                    labelled[t - 1],
                    labelled[t + 1],
                    None,
                )
            ]
            belief = belief * chances / chances[0]
            belief = 0.95 * belief + 0.05 * belief.mean()
        expected.append(belief.sum() > 20)
    assert lexicon.slipped(rows, names, counted=True).tolist() == expected and any(expected)


def test_a_saved_detector_finds_a_slip_and_takes_late_labels(tmp_path):
    ShiftDetector().fit(*sentences(0)).save(tmp_path / "file")
    detector, (ids, tags) = ShiftDetector.load(tmp_path / "file"), sentences(1)
    assert not detector.update(*sentences(2))["alarm"]
    detector.update(ids, ids=range(300))
    assert not detector.label(range(300), tags)["alarm"]
    assert detector.update(ids, slipped(tags))["alarm"]


@pytest.mark.parametrize(
    "given",
    [
        lambda law: law.probs,
        lambda law: Independent(law, 1),
        lambda law: law.sample((9,)),
    ],
    ids=["probabilities", "distribution", "draws"],
)
def test_a_tagger_is_judged_at_the_tokens_that_have_labels(given):
    torch.manual_seed(0)
    ids = torch.randint(1, 30, (100, 8))
    law = Categorical(logits=4 * torch.randn(30, 3)[ids])
    tags = law.sample().masked_fill(torch.arange(8) >= torch.randint(4, 9, (100, 1)), -100)
    right = c2st.model_test(ids, tags, given(law), draws=9)
    assert right.pvalue > 0.01 and right.diagnostics["rows"][1] == 100
    assert c2st.model_test(ids, slipped(tags.numpy()), given(law), draws=9).pvalue < 0.01


@pytest.mark.parametrize("held", [list, lambda ids: pd.DataFrame({"ids": ids})])
def test_ids_may_be_bare_lists_of_unequal_length(held):
    def ragged(seed, slip):
        rows = [(ids[ids > 0], tags[ids > 0]) for ids, tags in zip(*sentences(seed), strict=True)]
        return held([ids.tolist() for ids, _ in rows]), [np.roll(t, slip).tolist() for _, t in rows]

    result = c2st.conditional_test(*ragged(0, 0), *ragged(1, 1), checks=False)
    assert result.pvalue < 1e-4 and "word counts" in result.warnings[0]
