"""Tests that weight group 2 by the density ratio of X."""
