"""The size of Algorithm 1's subsample."""

import bisect
import math

import scipy

from torch_c2st.errors import require_count, require_share


def subsample_size(n1: int, n2: int, epsilon: float, *, exact: bool = False) -> int:
    """How many rows Algorithm 1 draws in all, so that a group overflows with chance <= epsilon.

    By Chernoff's bound this is floor(k (n1 + n2)), with k = a - sqrt(a^2 - 1) and
    a = 1 - 3 log(epsilon) / (2 min(n1, n2)). With `exact` it is the largest total below
    n1 + n2 at which each group's binomial tail is at most epsilon.

    Returns:
        The total of both groups' rows.

    References:
        Lee, Cha and Kim, arXiv:2410.16636, Algorithm 1.

    >>> epsilon = 1 / math.log(200)
    >>> subsample_size(200, 200, epsilon), subsample_size(200, 200, epsilon, exact=True)
    (341, 383)
    """
    require_count("n1", n1, 1)
    require_count("n2", n2, 1)
    require_share("epsilon", epsilon)
    total = int(n1 + n2)
    if not exact:
        a = 1 - 3 * math.log(epsilon) / (2 * min(n1, n2))
        return math.floor(total / (a + math.sqrt(a * a - 1)))

    def overflow(size: int) -> float:
        return max(scipy.special.bdtrc(n, size, n / total) if size > n else 0.0 for n in (n1, n2))

    return bisect.bisect_right(range(total), epsilon, key=overflow) - 1
