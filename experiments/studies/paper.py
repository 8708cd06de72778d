"""One study for each figure and table of Lee, Cha and Kim. To compare a method, add a line."""

import math
from dataclasses import replace
from typing import Any

from experiments.designs.scenarios import NAMES
from experiments.studies.base import Cell, Contender, Options, Study, Test, grid
from experiments.studies.measures import RatioError, Subsample, Unpaired
from experiments.studies.peers import XGBoost
from experiments.studies.sharing import Shared
from torch_c2st.learners import KLR, LLR, ULSIF, Network, boosted_trees, random_forest
from torch_c2st.methods import CGED, CMMD, CP, DCP, GCM, MMD, PCM, RCIT, WGSC, Classifier

_SIZES = (200, 500, 1000, 2000)
_REAL_SIZES = (200, 400, 800, 1200, 1600, 2000)
_BOUNDED, _UNBOUNDED = ("S1B", "S2B", "S3B"), ("S1U", "S2U", "S3U")
_LLR, _KLR = Shared(LLR()), KLR(sigma2=200, standardize=False)
_GAMMAS = {"mmd-linear": 0.0, "mmd-block": 0.5, "mmd-quadratic": 1.0}


def _rate(method: Any, oracle: bool = False) -> Test:
    """These studies count rejections alone, so they need no warnings."""
    return Test(method, oracle, checks=False)


def plain_mmd(gamma: float, ratio: Any = _LLR, **settings: Any) -> MMD:
    """The paper's settings: bandwidth 1 on raw units, two folds, or 8:2 when quadratic."""
    split = {"folds": 1, "test_share": 0.2} if gamma == 1 else {"folds": 2}
    plain: dict[str, Any] = {"bandwidth": 1.0, "draws": 299, "debias": False, "standardize": False}
    return MMD(gamma=gamma, ratio=ratio, **{**plain, **split, **settings})


def _trees(options: Options) -> dict[str, Any]:
    if options.quick:
        return {"rf": Shared(random_forest(n_estimators=20)), "xgb": Shared(XGBoost(rounds=10))}
    return {"rf": Shared(random_forest()), "xgb": Shared(XGBoost())}


def _by_ratio(options: Options, ratio: Any, suffix: str = "") -> dict[str, Test]:
    forest = random_forest(n_estimators=20 if options.quick else 300, max_depth=6)
    methods = {
        **{label: plain_mmd(gamma, ratio, folds=2) for label, gamma in _GAMMAS.items()},
        "classifier": Classifier(
            ratio=ratio, classifier=forest, folds=2, test_share=0.2, debias=False
        ),
        "cp": CP(ratio=ratio, test_share=0.5),
        "dcp": DCP(ratio=ratio, learner=LLR()),
    }
    return {label + suffix: _rate(method) for label, method in methods.items()}


def _independence(options: Options, **settings: Any) -> dict[str, Any]:
    trees = _trees(options)
    return {
        "rcit": RCIT(**settings),
        "gcm rf": GCM(learner=trees["rf"], folds=1, debias=False, **settings),
        "pcm rf": PCM(learner=trees["rf"], **settings),
        "wgsc xgb": WGSC(learner=trees["xgb"], nested=True, **settings),
    }


def _tests(methods: dict[str, Any], suffix: str = "") -> dict[str, Test]:
    return {label + suffix: _rate(method) for label, method in methods.items()}


def _others(options: Options, rows: int) -> dict[str, Test]:
    smoothed = {"cmmd": CMMD(smoothing=10), "cged": CGED(smoothing=10)}
    neural = {f"{name} (neural)": name for name in ("classifier", "mmd-quadratic", "gcm")}
    return _tests(
        {
            **_independence(options, epsilon=math.log(rows) ** -0.5),
            **smoothed,
            **neural,
            "auto": "auto",
        }
    )


def _real(options: Options, *kinds: str) -> list[str]:
    wide = "superconductivity" if options.superconductivity else "caravan"
    return [f"{name}-{kind}" for name in ("diamonds", wide) for kind in kinds]


def _level_and_power(options: Options) -> list[Cell]:
    tests = _by_ratio(options, _LLR) | {"mmd-quadratic, one split": _rate(plain_mmd(1))}
    return [c for n in options.rows(*_SIZES) for c in grid(NAMES, [n], tests | _others(options, n))]


def _real_ratio(options: Options) -> list[Cell]:
    tests = _by_ratio(options, _LLR, " LLR") | _by_ratio(options, Shared(_KLR), " KLR")
    return grid(_real(options, "resampled", "whole-rows"), options.rows(*_REAL_SIZES), tests)


def _real_independence(options: Options) -> list[Cell]:
    designs = _real(options, "resampled", "whole-rows")
    return [c for n in options.rows(*_REAL_SIZES) for c in grid(designs, [n], _others(options, n))]


def _ratio_error(options: Options) -> list[Cell]:
    learners = {"LLR": LLR(), "KLR": _KLR, "uLSIF": ULSIF(), "network": Network()}
    measures = {label: RatioError(learner) for label, learner in learners.items()}
    return grid(_real(options, "resampled"), options.rows(*_REAL_SIZES), measures, (False,))


def _split_proportion(options: Options) -> list[Cell]:
    tests: dict[str, Test] = {}
    for share in (0.2, 0.5, 0.8):
        tested = round(1 - share, 1)
        methods: dict[str, Any] = {
            label: plain_mmd(g, folds=1, test_share=tested) for label, g in _GAMMAS.items()
        }
        tests |= _tests({**methods, "cp": CP(ratio=_LLR, test_share=tested)}, f" {share}")
    return grid(_BOUNDED, options.rows(*_SIZES), tests)


def _bandwidth(options: Options) -> list[Cell]:
    tests = {f"h={h}": _rate(plain_mmd(0, bandwidth=h)) for h in (0.1, 0.5, 1, "median", 5, 10)}
    return grid(_BOUNDED, options.rows(*_SIZES), tests)


def _block_exponent(options: Options) -> list[Cell]:
    tests = {
        f"gamma={g}": _rate(plain_mmd(g, folds=2, test_share=0.5)) for g in (0, 0.25, 0.5, 0.75, 1)
    }
    return grid(_BOUNDED, options.rows(*_SIZES), tests)


def _algorithm_1(options: Options) -> list[Cell]:
    methods: dict[str, Any] = {"rcit": RCIT()}
    for label, trees in _trees(options).items():
        methods |= {
            f"gcm {label}": GCM(learner=trees, folds=1, debias=False),
            f"pcm {label}": PCM(learner=trees),
            f"wgsc {label}": WGSC(learner=trees, nested=True),
        }
    skipping = {label: replace(method, subsample=False) for label, method in methods.items()}
    tests: dict[str, Contender] = {**_tests(methods, " with"), **_tests(skipping, " without")}
    tests |= {f"{k} unpaired": Unpaired(_rate(v)) for k, v in methods.items() if "pcm" not in k}
    return grid(_UNBOUNDED, options.rows(500, 2000), tests)


def _epsilon(options: Options) -> list[Cell]:
    return [
        cell
        for n in options.rows(200, 500, 1000)
        for label, epsilon in (
            ("1/n", 1 / n),
            ("1/log n", 1 / math.log(n)),
            ("1/sqrt(log n)", math.log(n) ** -0.5),
        )
        for cell in grid(
            _UNBOUNDED, [n], _tests(_independence(options, epsilon=epsilon), f" {label}")
        )
    ]


def _refined_size(options: Options) -> list[Cell]:
    return [
        cell
        for n in options.sizes or _SIZES
        for label, exact in (("Chernoff", False), ("refined", True))
        for cell in grid(
            ["S3U"], [n], {label: Subsample(RCIT(epsilon=1 / math.log(n), exact=exact))}
        )
    ]


def _oracle_sampling(options: Options) -> list[Cell]:
    tests = _tests(_independence(options, subsample=False), " without")
    tests |= _tests(_independence(options), " with")
    return grid(["S3U-mixed"], options.rows(100, 250, 500, 1000), tests, (True,))


def _oracle_nuisances(options: Options) -> list[Cell]:
    tests: dict[str, Test] = {}
    for label, gamma in (("mmd-block", 0.5), ("mmd-quadratic", 1.0)):
        tests[f"{label} true ratio"] = _rate(plain_mmd(gamma), oracle=True)
        tests |= {
            f"{label} {k}": _rate(plain_mmd(gamma, v))
            for k, v in (("LLR", _LLR), ("network", Network()))
        }
    return grid(("S1B", "S3B", "S5B"), options.rows(*_SIZES), tests | {"auto": _rate("auto")})


def _smoothing(options: Options) -> list[Cell]:
    tests = {f"c={c}": _rate(CMMD(smoothing=c)) for c in (1, 3, 10)}
    return grid(
        (*_BOUNDED, "S1U", "S4U", "curved", "diamonds", "bikes"), options.rows(200, 500), tests
    )


def _boosters(options: Options) -> list[Cell]:
    learners = {
        "leaves of 20": boosted_trees(),
        "leaves of 1": boosted_trees(min_samples_leaf=1),
        "XGBoost": XGBoost(),
    }
    tests = {label: _rate(PCM(learner=learner)) for label, learner in learners.items()}
    return grid(_UNBOUNDED, options.rows(500), tests, (True,))


def _cost(options: Options) -> list[Cell]:
    tests = _by_ratio(options, LLR(), " LLR") | _by_ratio(options, _KLR, " KLR")
    designs = _real(options, "resampled")
    return [
        c
        for n in options.rows(200, 800, 2000)
        for c in grid(designs, [n], tests | _others(options, n), (False,))
    ]


STUDIES = [
    Study("level-and-power", "Scenarios 1-5 by sample size, for every method", _level_and_power),
    Study("real-ratio", "Ratio tests on real data, with LLR and KLR", _real_ratio),
    Study(
        "real-independence",
        "Independence, kernel and neural tests on real data",
        _real_independence,
    ),
    Study("ratio-error", "The error of estimated density ratios", _ratio_error),
    Study("split-proportion", "The share of rows that fits the ratio", _split_proportion),
    Study("bandwidth", "Linear MMD under six bandwidths", _bandwidth),
    Study("block-exponent", "MMD from linear to quadratic time", _block_exponent),
    Study("algorithm-1", "Independence tests with and without Algorithm 1", _algorithm_1),
    Study("epsilon", "Algorithm 1 under three choices of epsilon", _epsilon),
    Study("refined-size", "Chernoff's subsample size against the exact one", _refined_size),
    Study(
        "oracle-sampling",
        "What Algorithm 1 costs on rows that are i.i.d. already",
        _oracle_sampling,
    ),
    Study("oracle-nuisances", "The true ratio against estimated ones", _oracle_nuisances),
    Study("smoothing", "CMMD under three bandwidths in X", _smoothing, 100),
    Study("boosters", "PCM under scikit-learn's boosting and XGBoost", _boosters, 50),
    Study("cost", "Seconds for each test on real data", _cost, timed=True),
]
