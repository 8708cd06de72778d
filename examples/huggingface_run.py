"""Fine-tune a tiny BERT with Hugging Face's Trainer. After two epochs, live labels go wrong."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from torch_c2st.monitor import HuggingFaceCallback

TOPICS = {
    "billing": "invoice refund charged twice card payment receipt overdue",
    "delivery": "parcel courier late tracking address lost damaged doorstep",
    "account": "password login locked email reset profile username code",
}
COMMON = "my the please help again still since yesterday"
WORDS = " ".join([COMMON, *TOPICS.values()]).split()


def tickets(count: int, seed: int) -> list[dict[str, Any]]:
    """Generated support tickets, with the ids of their words."""
    rng, rows = np.random.default_rng(seed), []
    for label in rng.integers(len(TOPICS), size=count).tolist():
        words = rng.choice([*COMMON.split(), *list(TOPICS.values())[label].split()], 8).tolist()
        ids = torch.tensor([1 + WORDS.index(word) for word in words])
        rows.append({"text": " ".join(words), "input_ids": ids, "labels": label})
    return rows


def main(report_dir: Path | None = None) -> list[dict[str, Any]]:
    good = tickets(400, seed=1)
    # A broken form files every third billing ticket under "account".
    bad = [
        row | {"labels": 2} if row["labels"] == 0 and k % 3 == 0 else row
        for k, row in enumerate(good)
    ]
    callback: HuggingFaceCallback = HuggingFaceCallback(
        current=lambda: good if len(callback.history) < 2 else bad,
        report_dir=report_dir,
        on_alarm="stop",
    )
    sizes: dict[str, Any] = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=1 + len(WORDS), num_hidden_layers=1, num_labels=len(TOPICS), **sizes
    )
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder, num_train_epochs=5, learning_rate=3e-3, save_strategy="no", disable_tqdm=True
        )
        model = transformers.BertForSequenceClassification(config)
        trainer = transformers.Trainer(
            model, arguments, train_dataset=tickets(400, seed=0), callbacks=[callback]
        )
        trainer.train()
    print(callback.report)
    suspects = [bad[row] for row in callback.report.suspects[:5]] if callback.report else []
    for row in suspects:
        print(f"filed under {list(TOPICS)[row['labels']]}: {row['text']}")
    return suspects


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report-dir", type=Path, help="a folder for the alarm's page")
    main(**vars(parser.parse_args()))
