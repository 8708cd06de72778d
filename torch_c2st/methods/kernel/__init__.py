"""Tests that fit no model: kernel smoothing, and the permutation test of X."""
