"""Share one chance of a false alarm among many looks."""


def look_level(alpha: float, look: int, horizon: int) -> float:
    """The level of look k = 1, 2, ...: alpha h / ((k + h - 1) (k + h)), for a horizon h.

    The levels sum to alpha over endless looks, and to half of it over the first h. So the chance
    of any false alarm is at most alpha, however the looks depend on each other.
    """
    return alpha * horizon / ((look + horizon - 1) * (look + horizon))
