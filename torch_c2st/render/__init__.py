"""Text, plots and HTML. Each is made from an answer's own fields."""
