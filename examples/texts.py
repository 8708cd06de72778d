"""Text embeddings: a new mix of topics, set against a new rule for labelling them."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torch_c2st as c2st
from experiments.designs.base import select

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {
    "billing": ["my card was charged twice", "the invoice total is wrong", "the refund never came"],
    "delivery": ["the parcel is late", "the box arrived crushed", "the courier lost my order"],
    "login": ["my password fails", "the reset link expired", "my account is locked"],
}


def generated_tickets(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Made-up support tickets. Billing tickets are the likeliest to be marked urgent."""
    topics = rng.choice(list(TOPICS), count)
    texts = [
        f"{rng.choice(['Hello', 'Hi', 'Help'])}, {rng.choice(TOPICS[t])} (case "
        f"{rng.integers(9999)})"
        for t in topics
    ]
    urgent = rng.random(count) < np.where(topics == "billing", 0.7, 0.2)
    return pd.DataFrame(
        {"text": texts, "topic": topics, "label": np.where(urgent, "urgent", "normal")}
    )


def main(data: Path | None = None, draws: int = 3) -> list[list[float]]:
    rng = np.random.default_rng(0)
    pvalues = []
    # One true null in twenty is rejected, so a single draw would say little.
    for _ in range(draws):
        table = generated_tickets(rng, 600) if data is None else pd.read_csv(data, dtype=str)
        first, second = sorted(table.topic.unique())[:2]
        leaning = np.where(table.topic == first, 1.0, -0.5)
        x1, y1, x2, y2 = select(rng, table, table.label, leaning, len(table)).groups
        relabelled = y2.mask(x2.topic == second, table.label.value_counts().index[-1])
        mix, rule = (
            c2st.conditional_test(x1.text, y1, x2.text, labels, x_encoder=ENCODER).pvalue
            for labels in (y2, relabelled)
        )
        print(f"More about {first}: p = {mix:.2g}. With a new rule for {second}: p = {rule:.2g}.")
        pvalues.append([mix, rule])
    return pvalues


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="a CSV file with the columns text, topic and label"
    )
    main(**vars(parser.parse_args()))
