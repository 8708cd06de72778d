"""The sizes past which input is refused, before memory runs out."""

MIN_ROWS = 20
# An exact test needs only enough ways to deal the rows. Five and five have 126.
MIN_EXACT_ROWS = 5
MIN_CLUSTERS = 10
MAX_ROWS = 20_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 1_000_000_000
MAX_LEVELS = 100_000
MAX_GROUPS = 500
# Of multipliers or permutations. They reach a p-value of 4e-6.
MAX_DRAWS = 250_000
# Of a model's draws: the rows times the draws, and that times the columns of Y.
MAX_ANSWERS, MAX_DRAWN_VALUES = 5_000_000, 250_000_000
MAX_FILE_BYTES = 2**30
MAX_FILE_COLUMNS = 20_000
MAX_TEXT_CELLS = 50_000_000
# Past this many rows it pays to fit on a sample and only sum over the rest, wherever they lie.
MAX_UNSTREAMED_ROWS = 50_000
# Of folders, when an option keeps them from streaming.
MAX_GATHERED_CELLS = 50_000_000
