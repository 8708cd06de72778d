"""Encoders of images and texts: running them, loading them, and knowing them again."""
