"""Ways to draw two groups for which the truth is known."""
