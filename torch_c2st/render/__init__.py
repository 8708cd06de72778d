"""Text, plots and HTML. Each is made from a result's `to_dict()` alone."""
