"""Run a study's repetitions on many processes, store them, and summarise them."""
