"""A reference that is fitted once, and evidence that adds up over batches."""
