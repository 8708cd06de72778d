"""A tokenizer of whole words, a tiny model, and questions whose answers can change."""

import numpy as np
import tokenizers
import transformers

WORDS = ["<pad>", "<end>", "<mask>", "yes", "no", "is", "odd", *(f"w{k}" for k in range(40))]


def tokenizer():
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: k for k, word in enumerate(WORDS)}, "<pad>")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": "<pad>", "eos_token": "<end>", "mask_token": "<mask>"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, **special)


def config(**options):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    heads = {"num_attention_heads": 1, "num_key_value_heads": 1}
    return transformers.LlamaConfig(
        vocab_size=len(WORDS), pad_token_id=0, eos_token_id=1, **sizes, **heads, **options
    )


def questions(seed, wrong_every=10**9, count=200):
    """The answer is yes if the question has the word "odd"."""
    rng, rows = np.random.default_rng(seed), []
    for k in range(count):
        odd = bool(rng.integers(2))
        words = ["is", *rng.choice(WORDS[7:], rng.integers(3, 7)), *["odd"] * odd]
        answer = " yes" if odd != (k % wrong_every == 1) else " no"
        rows.append({"prompt": " ".join(words), "completion": answer})
    return rows


def tokenized(rows):
    ids = tokenizer()
    pairs = [ids([row["prompt"], row["completion"] + " <end>"])["input_ids"] for row in rows]
    return [{"input_ids": a + b, "labels": [-100] * len(a) + b} for a, b in pairs]


def arguments(folder, kind=transformers.TrainingArguments, **options):
    quiet = {"save_strategy": "no", "use_cpu": True, "disable_tqdm": True, "report_to": []}
    return kind(str(folder), **{"max_steps": 2, "bf16": False, **quiet, **options})
