"""When to doubt a result: overlap and balance, and faults in the data themselves."""
