"""The typed form of everything that is found, stored as JSON and then worded.

These are plain dicts, as the released results have them. A *gap* is group 2 less group 1. At equal
X it is averaged with the overlap weights g (1 - g), for the propensity g. A class whose keys are
all optional is empty where it was not measured.
"""

from collections.abc import Iterable
from typing import Any, Literal, NotRequired, Self, TypedDict

Label = int | float | str
# A doubt may void one of a test's two answers, which makes that answer inconclusive. A "blind" test
# could not have found a change, and an "invalid" one may reject whatever the truth. A "biased" one
# may too, but a test without that bias can be asked.
DoubtKind = Literal[
    "blind",
    "invalid",
    "biased",
    "fragile",
    "copies",
    "leak",
    "in time",
    "dropped rows",
    "rare levels",
    "rough X",
]
# The `column` of a region that is a cluster, and of one that is a word's.
CLUSTER, WORD = "(clusters)", "(words)"


class Doubt(str):
    """A warning's sentence, with its kind, so that no code has to read its words."""

    kind: DoubtKind

    def __new__(cls, kind: DoubtKind, sentence: str) -> Self:
        doubt = super().__new__(cls, sentence)
        doubt.kind = kind
        return doubt

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.kind, str(self)


def kind_of(warning: str) -> DoubtKind | None:
    return warning.kind if isinstance(warning, Doubt) else None


def without(warnings: Iterable[str], *kinds: DoubtKind) -> list[str]:
    return [each for each in warnings if kind_of(each) not in kinds]


class Interval(TypedDict):
    estimate: float
    low: float
    high: float


class Gap(TypedDict):
    """`raw` is `explained` by X plus `unexplained`. `before` and `after` are the groups' means."""

    name: str
    before: float
    after: float
    rate: bool
    raw: Interval
    explained: Interval
    unexplained: Interval
    detectable: float


def clearest(gaps: Iterable[Gap]) -> Gap:
    """The one whose gap at equal X is largest beside what could be detected. A rise wins a tie."""

    def size(gap: Gap) -> tuple[float, float]:
        estimate = gap["unexplained"]["estimate"]
        return round(abs(estimate) / max(gap["detectable"], 1e-300), 3), estimate

    return max(gaps, key=size)


class Score(TypedDict):
    """A metric of the model. `expected` is the old rows' value at the new X.

    It is None where weights cannot give it. `after` and `change` are None without new labels.
    """

    name: str
    before: float
    after: float | None
    expected: float | None
    change: Interval | None


class Gain(TypedDict):
    """A probe's `metric` on the new rows, `before` and `after` it learns from such rows too."""

    metric: str
    before: float
    after: float
    gain: Interval
    notable: float


class Harm(TypedDict, total=False):
    """What earns an action. `model` is "predictions", "loss" or "probe".

    `worse` is the change in `metric`, positive if it is for the worse, and `notable` is how much
    of that would matter. `is_loss` says that a tolerance is about this metric. The weights are the
    classes' under a new mix, and else the rows'. If they are `sound`, they foresee the value
    `weighted`, and leave `unexplained` of the harm. `positive` is the class that is flagged.
    `lacks` is a metric that was asked for, and that a group's labels cannot give.
    """

    model: str
    metric: str
    is_loss: bool
    worse: Interval
    notable: float
    effective_rows: float
    sound: bool
    weighted: float
    unexplained: Interval
    retraining: Gain
    positive: Label
    lacks: str
    threshold: float


class ColumnPart(TypedDict):
    column: str
    estimate: float


class Parts(TypedDict, total=False):
    name: str
    mix: Interval
    relationship: Interval
    new_rows: Interval
    new_share: float
    new_weight: float
    columns: list[ColumnPart]


class Impact(TypedDict, total=False):
    """A gap against the tolerance. `name` is None if there was no gap to judge."""

    materiality: str
    tolerance: float
    name: str | None
    where: str | None
    estimate: float | None
    rows_needed: list[int] | None


class KindOfChange(TypedDict):
    kind: str
    pvalue: float
    names: list[str]


class Region(TypedDict):
    column: str
    columns: list[str]
    label: str
    rows: int
    gap: Interval | None
    pvalue: NotRequired[float]
    positions: NotRequired[list[int]]


class Profile(TypedDict):
    column: str
    name: str
    slices: list[Region]


class ColumnMove(TypedDict, total=False):
    """Of a number, its means; of a category, the shares of the `level` that moved most."""

    column: str
    pvalue: float
    level: str
    before: float
    after: float
    size: float
    spread_ratio: float


Transition = TypedDict(
    "Transition",
    {
        "from": Label,
        "to": Label,
        "share": float,
        "low": float,
        "high": float,
        "rows": int,
        "pvalue": float,
        "of": NotRequired[str],
    },
)
ClassShare = TypedDict(
    "ClassShare",
    {
        "class": Label,
        "before": float,
        "after": float,
        "weight": NotRequired[float],
        "new": NotRequired[bool],
    },
)
ResponseGap = TypedDict(
    "ResponseGap",
    {"name": str, "gap": float, "pvalue": float, "qvalue": float, "class": NotRequired[str]},
)
ClassDrift = TypedDict(
    "ClassDrift",
    {"class": Label, "size": float, "spread_ratio": float, "before": float, "after": float},
)


class Drifted(TypedDict):
    """`before` and `after` are the means of the caller's `loss`, or else a simple model's errors.

    A class's `size` is how far its centre moved, in units of its own spread.
    """

    classes: list[ClassDrift]
    loss: str | None
    before: float
    after: float
    rise: Interval


class Ranking(TypedDict):
    """One group's rows, the likeliest to have changed first."""

    rows: list[int]
    scores: list[float]


class Specimens(TypedDict, total=False):
    """Rows to look at. Each of `new` is unlike the rows of group 1, such as its own of `old`."""

    old: list[int]
    new: list[int]
    mistakes: list[int]


class WordMove(TypedDict):
    """The mean of `name` among the texts that hold a word, of which each group has `rows`."""

    word: str
    name: str
    rate: bool
    before: float
    after: float
    rows: list[int]
    pvalue: float


class Forecast(Interval):
    """The mean loss to expect on rows with no labels. It is `rough` if its own checks failed."""

    name: str
    before: float
    rough: bool


class RoughGap(TypedDict):
    """Of rows that are too dependent for an interval."""

    name: str
    raw: float
    adjusted: float


class Context(TypedDict, total=False):
    """What a diagnosis was asked, and figures for its sentences. The first three always exist."""

    purpose: str
    direction: str
    of_loss: bool
    paired: bool
    randomised: bool
    sampled_rows: int
    shares_pvalue: float
    followed_pvalue: float
    borrowed_pvalue: float
    disagreement: Interval
    confusion: bool
    wrong_group: int
    rough_gap: RoughGap
    new_classes: list[Label]
    gap_in_y: Gap
    forecast: Forecast
    # How many of group 2's rows have a label and how many there are, unless all do.
    labelled: list[int]


class Diagnostics(TypedDict, total=False):
    """docs/results.md explains each. They are reported, and no statistic reads them."""

    rows: list[int]
    rows_used: int
    unlabelled_rows: int
    effective_rows: list[float]
    clusters: int
    inputs: int
    draws: int
    periods: int
    rows_a_period: float
    persistence: float
    effective_times: float
    serial_dependence: float
    overlap: float
    rows_outside_overlap: int
    effective_sample_size: float
    group_auc: float
    imbalance_before: float
    imbalance_after: float
    balance: list[ColumnMove]
    response_r2: float
    tied_column: str
    adjustment_df: float
    local: bool
    fine: bool
    nuisance_rows: int
    subsample_size: int
    subsample_overflow: bool
    fragile: bool
    memorised: bool
    unlearned_share_needed: float
    unlearned_share_plausible: float
    corrected_pvalue: float
    fit_pvalue: float
    shift: str
    rate: bool
    from_outputs: float
    statistic_log_scale: float


class Settings(TypedDict, total=False):
    """How a call was made. The last three are the columns that a command chose."""

    version: str
    seed: int
    missing: str
    checks: bool
    types: dict[str, str] | None
    x_encoder: object
    y_encoder: object
    method: object
    permutations: int
    clip: float | None
    flatten: float
    x: list[str]
    y: list[str]
    left_out: dict[str, str]


class Histogram(TypedDict):
    edges: list[float]
    counts: list[int]


class GroupGap(TypedDict, total=False):
    """A group's gap against the rest, `of` a column or a class. It is None if there is none."""

    gap: Interval | None
    of: str
    rate: bool


class GroupVerdict(GroupGap):
    """`set_aside` says why it was not tested."""

    group: str
    pvalue: float
    reject: bool
    rows: NotRequired[int]
    set_aside: NotRequired[str]


class Transfer(TypedDict):
    """`values[a][b]` is the `metric`, on group b, of a probe that learned from group a."""

    metric: str
    values: list[list[float]]
    groups: NotRequired[list[str]]


class PairVerdict(TypedDict):
    groups: list[str]
    pvalue: float
    reject: bool


class ExactFinding(TypedDict):
    """`sign` says whether side 2 has more of the feature or less, and is 0 for a family."""

    kind: str
    name: str | None
    sign: int
    pvalue: float


class ReliabilityBin(TypedDict):
    stated: float
    observed: float
    rows: int


class Details(TypedDict, total=False):
    """What the tables and the plots draw on."""

    types: dict[str, dict[str, str]]
    names: list[str]
    overlap: list[list[int]]
    balance: list[ColumnMove]
    null: Histogram
    null_is_normal: bool
    columns: list[ColumnMove]
    groups: list[GroupVerdict]
    pairs: list[PairVerdict]
    transfer: Transfer
    findings: list[ExactFinding]
    inputs: list[Label]
    words: bool
    reliability: list[ReliabilityBin]
    ranks: dict[str, list[int]]
    shares: list[ClassShare]
    strongest: str


class Change(TypedDict):
    """Times are numbers, or dates or durations, which are stored as ISO 8601 texts."""

    at: Any
    low: Any
    high: Any
    rows_before: int
    pvalue: float
    kind: str
    of: str
    size: float
    size_low: float
    size_high: float


class Drift(TypedDict):
    column: str
    size: float
    means: list[float]


class Levels(TypedDict):
    name: str
    level: list[float]
    fitted: list[float]
    margin: list[float]


class Timeline(TypedDict, total=False):
    time: list[Any]
    x: list[Drift]
    y: Levels


class Option(TypedDict):
    """One plain remedy: its `loss` and `gain` when used alone, and its `weight` in the blend."""

    name: str
    loss: float | None
    gain: Interval | None
    weight: float


class Measured(TypedDict):
    """`ensemble` is the gain that needs no new rows. `calibration` is before, and after.

    It was scored `forward` in time. A `threshold` is the user's, and then the corrected probability
    from which rows now pass it.
    """

    gain: Interval | None
    options: list[Option]
    scorecard: list[Score]
    forward: NotRequired[bool]
    threshold: NotRequired[list[float]]
    ensemble: NotRequired[Interval]
    calibration: NotRequired[list[list[ReliabilityBin]]]
    fits: NotRequired[int]


class RemedyData(Measured):
    """`model` is "frozen", "probe" or "retrained". `loss` names the metric that it improves."""

    kind: str
    format_version: int
    alpha: float
    warnings: list[str]
    diagnostics: Diagnostics
    settings: Settings
    model: str
    loss: str
    classes: list[Label]
    mechanism: str
    suspects: list[int]
