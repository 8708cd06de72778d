"""Beyond one p-value: what changed, where, by how much, and in which groups."""
