"""Studies of rows that arrive over time: the tests, the scan and the detector."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import torch_c2st as c2st
from experiments.designs import serial
from experiments.designs.base import Draw
from experiments.studies.base import Cell, Options, Study, Values, grid
from torch_c2st.errors import import_extra
from torch_c2st.monitor import ShiftDetector

_NOISES = ["ar-0", "ar-0.3", "ar-0.6", "ar-0.9"]
REFERENCE_ROWS, BATCH_ROWS, SOON = 2000, 50, 20


@dataclass(frozen=True)
class OverTime:
    """The conditional or marginal test, with times, with `time=False` or with neither.

    `order` sorts each group.
    """

    timed: bool | None
    marginal: bool = False
    order: str | None = None

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x1, y1, x2, y2 = draw.groups
        if self.order:
            one, two = (
                np.argsort(y if self.order == "y" else x[:, 0]) for x, y in ((x1, y1), (x2, y2))
            )
            x1, y1, x2, y2 = x1[one], y1[one], x2[two], y2[two]
        options: dict[str, Any] = {"time": False} if self.timed is False else {}
        if self.timed:
            options = {"time": draw.time, "clusters": draw.clusters}
        if self.marginal:
            result = c2st.marginal_test(x1, x2, seed=seed, device=device, **options)
        else:
            result = c2st.conditional_test(x1, y1, x2, y2, seed=seed, device=device, **options)
        noticed = "serial_dependence" in result.diagnostics
        found = {"inconclusive": bool(result.inconclusive), "order found": noticed}
        return {"pvalue": result.pvalue, **{name: float(value) for name, value in found.items()}}


def _whole(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([draw.x1, draw.x2]), np.concatenate([draw.y1, draw.y2])


@dataclass(frozen=True)
class Scan:
    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x, y = _whole(draw)
        found, cut = c2st.find_changes(x, y, seed=seed, device=device), len(draw.x1)
        values = {"pvalue": found.pvalue, "warned": float(bool(found.warnings))}
        if draw.truth["step"] and found.changes:
            change = min(found.changes, key=lambda each: abs(each["at"] - cut))
            values |= {
                "date_covered": float(change["low"] <= cut <= change["high"]),
                "width": (change["high"] - change["low"]) / len(y),
                "under_a_tenth": float(change["high"] - change["low"] < len(y) / 10),
                "size_covered": float(
                    change["size_low"] <= draw.truth["step"] <= change["size_high"]
                ),
                "extra_change": float(len(found.changes) > 1),
            }
        return values


@dataclass(frozen=True)
class Watch:
    """Our detector, or a monitor of river's on the absolute errors of boosted trees."""

    monitor: str = "ShiftDetector"

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x, y = _whole(draw)
        old, starts = slice(REFERENCE_ROWS), range(REFERENCE_ROWS, len(y), BATCH_ROWS)
        batches = [slice(start, start + BATCH_ROWS) for start in starts]
        if self.monitor == "ShiftDetector":
            detector = ShiftDetector(seed=seed, device=device).fit(x[old], y[old])
            alarms = [detector.update(x[rows], y[rows])["alarm"] for rows in batches]
        else:
            alarms = self._of_errors(x, y, batches, seed)
        if not draw.truth["step"]:
            return {"any_alarm": float(any(alarms))}
        first = (len(draw.x1) - REFERENCE_ROWS) // BATCH_ROWS
        delay = next((k + 1 for k, alarm in enumerate(alarms[first:]) if alarm), None)
        values = {
            "found_soon": float(delay is not None and delay <= SOON and not any(alarms[:first]))
        }
        return values | ({} if delay is None else {"batches_to_alarm": float(delay)})

    def _of_errors(
        self, x: np.ndarray, y: np.ndarray, batches: list[slice], seed: int
    ) -> list[bool]:
        trees = import_extra("sklearn.ensemble", "trees").HistGradientBoostingRegressor
        model = trees(random_state=seed % 2**31).fit(x[:REFERENCE_ROWS], y[:REFERENCE_ROWS])
        errors = np.abs(y - model.predict(x))
        monitor = getattr(import_extra("river.drift", "peers"), self.monitor)()

        def alarmed(error: float) -> bool:
            monitor.update(error)
            return bool(monitor.drift_detected)

        return [sum(map(alarmed, errors[rows].tolist())) > 0 for rows in batches]


def _tests(options: Options) -> list[Cell]:
    timed, plain, rows = {"time=": OverTime(True)}, {"plain": OverTime(False)}, options.rows(500)
    by = {f"sorted by {key}": OverTime(None, order=key) for key in "xy"}
    of_x = {"X, time=": OverTime(True, True), "X, plain": OverTime(False, True)}
    of_sorted_x = {f"X, sorted by {key}": OverTime(None, True, key) for key in "xy"}
    return [
        *grid([*_NOISES, "panel"], rows, timed, (False,)),
        *grid(["ar-0", "ar-0.6"], rows, plain, (False,)),
        *grid(["ar-0"], rows, by | of_sorted_x, (False,)),
        *grid(["ar-0"], rows, timed | plain, (True,)),
        *grid(["ar-x"], rows, of_x, (False,)),
        *grid(["bike-days"], options.rows(1000), timed | plain, (False,)),
        *grid(["bike-weeks"], options.rows(2000), timed, (False,)),
    ]


def _unstated(options: Options) -> list[Cell]:
    tests = {"default": OverTime(None), "marginal": OverTime(None, marginal=True)}
    nulls, independent = (
        [f"unstated-{kind}-{columns}" for kind in kinds for columns in serial.UNSTATED_COLUMNS]
        for kinds in (serial.UNSTATED_NULLS, serial.UNSTATED_INDEPENDENT)
    )
    return [
        *grid(nulls, options.rows(100, 300, 1000), tests, (False,)),
        *grid(independent, options.rows(300), tests, (True,)),
    ]


STUDIES = [
    Study("unstated", "Serial rows and copies, with no time= or clusters=", _unstated, 100),
    Study("time", "Tests of dependent rows, with and without time=", _tests, 200),
    Study(
        "scan",
        "Finding and dating a step while X drifts",
        lambda o: grid(["drift-ar-0", "drift-ar-0.5"], o.rows(3000), {"scan": Scan()}),
        200,
    ),
    Study(
        "detector",
        "The detector beside river's error monitors",
        lambda o: grid(
            ["batches", "drifting-batches"],
            o.rows(REFERENCE_ROWS + 100 * BATCH_ROWS),
            {name: Watch(name) for name in ("ShiftDetector", "ADWIN", "PageHinkley")},
        ),
        200,
    ),
]
