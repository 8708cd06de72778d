"""Remedies for a shift, chosen and measured on held-out new rows."""
