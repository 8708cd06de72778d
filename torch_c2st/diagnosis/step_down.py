"""Tell the groups that differ from those that only differ from a rest which holds them."""

from collections.abc import Callable

from torch_c2st.functional.pvalues import holm

# For each group, its p-value against the rest, and a statistic that settles ties.
Tests = dict[int, tuple[float, float]]
# Groups go out together if they hold at most this share of the rows, and their adjusted p-values
# are within this power of the clearest one's. A change in one could not make another so clear.
_LIGHT, _AS_CLEAR = 1 / 8, 1 / 4


def step_down(
    tests: Tests, shares: list[float], without: Callable[[list[int]], Tests], alpha: float
) -> tuple[dict[int, float], list[int]]:
    """Each group's adjusted p-value, and the groups that no longer count among the rest.

    The clearest is taken out, and the next must also differ from those that remain, until half
    have gone. `without` fits anew, since a group that differs also bends the model of Y.
    """
    found, gone = dict.fromkeys(tests, 0.0), list[int]()
    while tests:
        adjusted = zip(tests, holm([p for p, _ in tests.values()]), strict=True)
        found |= {k: max(found[k], p) for k, p in adjusted}
        differ = [k for k in tests if found[k] <= alpha]
        differ.sort(key=lambda k: (tests[k][0], -tests[k][1]))
        room = len(found) // 2 - len(gone)
        if not differ or room < 1:
            break
        batch = differ[:1]
        for k in differ[1:room]:
            clear = found[k] <= found[differ[0]] ** _AS_CLEAR
            if clear and sum(shares[j] for j in (*batch, k)) <= _LIGHT:
                batch.append(k)
        gone += batch
        tests = without(gone) if len(batch) < len(differ) else {}
    return found, gone
