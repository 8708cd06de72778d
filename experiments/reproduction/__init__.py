"""The paper, rerun: which cells run how often, and the page that sets them beside its figures."""
