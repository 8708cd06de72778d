"""Exact tests, for when both sides answer the same inputs."""
