"""Conditional independence tests, made two-sample tests by Algorithm 1."""
