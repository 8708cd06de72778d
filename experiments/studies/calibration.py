"""The project's own studies: can each answer that it gives be trusted?"""

from collections.abc import Iterable
from functools import partial
from typing import Any

from experiments.designs import selected
from experiments.designs.hard_nulls import HARD_NULLS
from experiments.designs.scenarios import NAMES
from experiments.designs.sites import TABLES as SITE_TABLES
from experiments.studies.base import Cell, Options, Study, Test, grid
from experiments.studies.measures import Diagnosis, ManyGroups, Marginal, Reduced, Sites
from experiments.studies.peers import CausalLearn, comets_gcm
from experiments.studies.sharing import Shared
from torch_c2st.learners import Network, Splines
from torch_c2st.methods import METHODS, MMD, Classifier, DoublyRobust

_AUTO = {"auto": Test("auto")}
_CASES = {
    **dict.fromkeys(NAMES, 200),
    **dict.fromkeys(
        ("curved", "slope", "shape", "binary", "vector", "diamonds", "wages", "label-images"), 500
    ),
    **dict.fromkeys(("embedding", "bikes", "households", "image-labels"), 1000),
    "unequal": 2000,
}


def _sized(
    options: Options, cases: dict[str, int], contenders: dict[str, Any], *hypotheses: bool
) -> list[Cell]:
    return [
        cell
        for name, rows in cases.items()
        for cell in grid([name], options.rows(rows), contenders, hypotheses or (False, True))
    ]


def _debiasing(options: Options) -> list[Cell]:
    network, shared = Shared(Network()), Shared(Splines())
    tests: dict[str, Test] = {}
    for suffix, debias in (("", True), (" plain", False)):
        methods = [
            Classifier(ratio=network, classifier=network, learner=shared, debias=debias),
            *(
                MMD(gamma=gamma, ratio=network, learner=shared, debias=debias)
                for gamma in (0, 0.5, 1)
            ),
        ]
        tests |= {method.name + suffix: Test(method) for method in methods}
    return _sized(options, _CASES, tests)


def _other_methods(options: Options) -> list[Cell]:
    names = [
        name for name in METHODS if not isinstance(METHODS[name], DoublyRobust | Classifier | MMD)
    ]
    cases = {name: _CASES[name] for name in ("S1U", "S2B", "curved", "diamonds")}
    return _sized(options, cases, {name: Test(name) for name in names})


def _neural(options: Options) -> list[Cell]:
    names = ("classifier", "gcm", "mmd-block", "mmd-quadratic")
    return _sized(options, _CASES, {name: Test(name) for name in names})


def _peers(options: Options) -> list[Cell]:
    """None takes images, and KCI and the forests are slow on more than 500 rows a group."""
    tables = {name: rows for name, rows in _CASES.items() if "image" not in name}
    small = {name: rows for name, rows in tables.items() if rows <= 500}
    rcit, kci = ({f"causal-learn {name}": CausalLearn(name)} for name in ("rcit", "kci"))
    gcm = {"pycomets gcm": Test(comets_gcm(), checks=False)}
    return _sized(options, tables, rcit) + _sized(options, small, kci | gcm)


def _hard_nulls(options: Options) -> list[Cell]:
    cases = {name: 500 if name.startswith("video") else 700 for name in HARD_NULLS}
    return _sized(options, cases, _AUTO, False) + _sized(
        options, {"video-frames": 500}, _AUTO, True
    )


def _sizes(options: Options) -> list[Cell]:
    larger = {"curved": 5000, "bikes": 4000, "diamonds": 5000}
    return [
        cell
        for name, rows in larger.items()
        for cell in grid([name], options.rows(40, rows), _AUTO, (False,))
    ]


def _diagnosis(options: Options) -> list[Cell]:
    gaps = dict.fromkeys(("curved-gap", "diamonds-gap", "wages-gap", "bikes-gap"), 500)
    planted, measure = (
        dict.fromkeys(("planted-color", "planted-depth"), 500),
        {"diagnose": Diagnosis()},
    )
    nulls = {"planted-color": 500, "unshifted": 500}
    return _sized(options, gaps | planted, measure, True) + _sized(options, nulls, measure, False)


def _encoders(options: Options) -> list[Cell]:
    pooled = {f"pooled to {side} x {side}": Reduced(side) for side in (1, 2, 7)}
    return _sized(
        options, {"image-contrast": 600}, pooled | {"default reduction": Test("auto")}, False
    )


def _many_looks(options: Options) -> list[Cell]:
    from experiments.studies.monitoring import ManyLooks

    return _sized(options, {"stream": 200}, {"callback": ManyLooks()})


def _augmented(options: Options) -> list[Cell]:
    from experiments.studies.monitoring import Augmented

    return _sized(options, {"mislabelled-images": 1000}, {"callback": Augmented()})


def _selected(tables: Iterable[str], options: Options) -> list[Cell]:
    names = [f"{name}-{coin}" for name in tables for coin in selected.COINS]
    return grid(names, options.rows(1000), _AUTO)


def _memorised(options: Options) -> list[Cell]:
    from experiments.studies.memorising import ROUTES, Memorised

    return _sized(options, {"same-images": 500}, {way: Memorised(way) for way in ROUTES}, False)


STUDIES = [
    Study(
        "selected", "Tables selected by a model's score", partial(_selected, selected.TABLES), 200
    ),
    Study(
        "fresh-tables",
        "The same on five other tables",
        partial(_selected, selected.FRESH_TABLES),
        50,
    ),
    Study("memorised", "A model's features of its own training rows", _memorised, 40),
    Study("calibration", "The default test on 23 cases", lambda o: _sized(o, _CASES, _AUTO), 200),
    Study("neural", "The tests on networks, on the same cases", _neural, 100),
    Study("peers", "causal-learn's tests and pycomets' GCM, on the same cases", _peers, 100),
    Study("hard-nulls", "The default test on nulls built to break it", _hard_nulls, 200),
    Study("sizes", "The default test with very few and very many rows", _sizes, 200),
    Study(
        "growth",
        "The default test up to 100,000 rows",
        lambda o: grid(["faint"], o.rows(500, 5000, 50_000), _AUTO),
        100,
    ),
    Study(
        "millions",
        "The default test on four million rows, selected on an interaction",
        lambda o: grid(["interaction"], o.rows(2_000_000), _AUTO),
        3,
    ),
    Study(
        "embeddings",
        "Class labels of embeddings that are selected by a probe",
        lambda o: grid(
            [f"embeddings-{way}" for way in ("coin", "subjects", "harder")], o.rows(1000), _AUTO
        ),
        100,
    ),
    Study("debiasing", "The paper's tests with and without the correction", _debiasing, 100),
    Study("other-methods", "The remaining methods at their defaults", _other_methods, 100),
    Study(
        "marginal",
        "The test of X on sparse and diffuse shifts",
        lambda o: _sized(
            o, dict.fromkeys(("one-column", "diffuse", "one-wider"), 500), {"marginal": Marginal()}
        ),
        200,
    ),
    Study("diagnosis", "Coverage of the gap's intervals, and finding a subgroup", _diagnosis, 200),
    Study(
        "k-sample",
        "Five groups of unequal size",
        lambda o: _sized(o, {"five-groups": 400}, {"k-sample": ManyGroups()}),
        200,
    ),
    Study(
        "sites",
        "Forty sites of real rows, of which three may have changed",
        lambda o: _sized(o, {f"sites-{name}": 200 for name in SITE_TABLES}, {"k-sample": Sites()}),
        100,
    ),
    Study("encoders", "False alarms when an encoder drops what Y depends on", _encoders, 100),
    Study("augmented", "The callback's first look at cropped and flipped images", _augmented, 30),
    Study("many-looks", "The callback over fifty looks", _many_looks, 200),
]
