"""Learners that rest on distances between rows."""
