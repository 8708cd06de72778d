"""Tests that are exact, by permuting the groups or by swapping the answers to each input."""
