"""Networks, trained by Lightning with all folds in one stack."""
