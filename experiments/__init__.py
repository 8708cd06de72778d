"""The paper's studies and the project's own, with a resumable runner."""
