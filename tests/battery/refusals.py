"""The refusals that are allowed. Any other fails, so that no call passes by refusing."""

DATASETS = ("dataset", "subset", "stream", "*loader*", "hub *")
NOT_TENSORS = (
    *("awkward arrays", "object arrays", "nullable frames", "polars*", "arrow", "sparse", "parts"),
    *("dask", "shuffled index", "y in another order"),
)
MODULES = ("DensityRatio*", "WeightedClassifier", "Regressor", "ClassPredictor")
IN_MEMORY = (
    *("conditional_test: *", "marginal_test", "k_sample_test", "model_test", "find_changes"),
    *("estimate_*", "importance_weights", "fit_ratio*", "adapt*", "Shift*", *MODULES),
)

# Patterns of calls, patterns of variations, and what the message must say.
REFUSALS = [
    # Rows could be paired by their position or by their index.
    (["*"], ["y in another order", "arguments in another order"], "index"),
    (IN_MEMORY, ["dask"], "Dask"),
    (["adapt*"], DATASETS, "takes no dataset or loader"),
    (["model_test"], DATASETS, "y must hold one outcome for each row"),
    (["ShiftMetric"], NOT_TENSORS, "Pass tensors"),
    # Datasets go through the Trainer's own collator and choice of columns.
    (["HuggingFaceCallback"], ["dataset", "subset"], "A loader failed"),
    (["HuggingFaceCallback"], ["hub *"], "no X"),
    (MODULES, ["sparse"], "is sparse"),
    (MODULES, ["parts", "hub *"], "not all numbers"),
]
