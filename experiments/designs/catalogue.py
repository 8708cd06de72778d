"""Every design by name. Each is called as design(rng, rows, changed)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

from experiments.designs import (
    augmented,
    causes,
    dependent,
    domains,
    impact,
    natural,
    nonlinear,
    published,
    ratios,
    real,
    same_inputs,
    scenarios,
    scored,
    selected,
    serial,
    shapes,
    sites,
)
from experiments.designs.base import Draw, Generator
from experiments.designs.hard_nulls import HARD_NULLS, video_frames

Design = Callable[[Generator, int, bool], Draw]


def _hard(name: str, rng: Generator, rows: int, changed: bool) -> Draw:
    return HARD_NULLS[name](rng, rows=rows)


def _curved_gap(rng: Generator, rows: int, changed: bool) -> Draw:
    # E[sin 2a + b^2 / 2] rises from 0.5 to sin(0.6) exp(-3.92) + 1.025 when X moves.
    truth = {"unexplained": 0.18 * changed, "explained": 0.5362}
    return replace(nonlinear.curved("curved", rng, rows, changed), truth=truth)


def _faint(rng: Generator, rows: int, changed: bool) -> Draw:
    draw = nonlinear.curved("curved", rng, rows, False)
    return replace(draw, y2=draw.y2 + 0.04 * changed)


def _stream(rng: Generator, rows: int, changed: bool) -> Draw:
    return replace(nonlinear.curved("curved", rng, rows, False), truth={"rise": 0.3 * changed})


def _unshifted(rng: Generator, rows: int, changed: bool) -> Draw:
    draw = real.planted("color", rng, 2 * rows, False)
    return Draw(draw.x1[:rows], draw.y1[:rows], draw.x1[rows:], draw.y1[rows:])


def designs(
    superconductivity: str | None = None, embeddings: str | None = None
) -> dict[str, Design]:
    sets = ("diamonds", "caravan", "superconductivity")
    return {
        **{name: partial(scenarios.scenario, name) for name in scenarios.NAMES},
        "S3U-mixed": scenarios.mixed_links,
        **{kind: partial(nonlinear.curved, kind) for kind in nonlinear.CHANGES},
        **{
            kind: partial(nonlinear.moved_columns, kind)
            for kind in ("one-column", "diffuse", "one-wider")
        },
        **{f"{name}-resampled": partial(real.resampled, name, superconductivity) for name in sets},
        **{
            f"{name}-whole-rows": partial(real.whole_rows, name, superconductivity) for name in sets
        },
        **{name: partial(_hard, name) for name in HARD_NULLS},
        **{f"{name}-gap": partial(real.known_gap, name) for name in ("diamonds", "bikes", "wages")},
        **{f"planted-{name}": partial(real.planted, name) for name in ("color", "depth")},
        "video-frames": lambda rng, rows, changed: video_frames(rng, rows, 0.8 * changed),
        "curved-gap": _curved_gap,
        "unshifted": _unshifted,
        "five-groups": real.five_groups,
        **{f"sites-{name}": partial(sites.sites, name) for name in sites.TABLES},
        "embedding": nonlinear.embedding,
        "diamonds": real.diamonds,
        "bikes": real.bikes,
        "wages": real.wages,
        "households": real.households,
        "image-labels": real.image_labels,
        "image-contrast": real.image_contrast,
        "same-images": real.same_images,
        "mislabelled-images": augmented.mislabelled,
        "tangled": selected.tangled,
        **{
            f"{name}-{coin}": partial(selected.selected, name, coin)
            for name in selected.TABLES | selected.FRESH_TABLES
            for coin in selected.COINS
        },
        **{f"ar-{rho:g}": partial(serial.months, rho, 0) for rho in (0, 0.3, 0.6, 0.9)},
        "ar-x": partial(serial.months, 0.6, 0.8),
        **{
            f"unstated-{kind}-{columns}": partial(serial.unstated, kind, columns)
            for kind in (*serial.UNSTATED_NULLS, *serial.UNSTATED_INDEPENDENT)
            for columns in serial.UNSTATED_COLUMNS
        },
        "bike-days": partial(serial.bike_days, 1),
        "bike-weeks": partial(serial.bike_days, 7),
        "panel": serial.panel,
        **{f"drift-ar-{rho:g}": serial.Drifting(rho, 0.5) for rho in (0, 0.5, 0.9)},
        "batches": serial.Drifting(0, 0.3, drift=0, at=0.5),
        "drifting-batches": serial.Drifting(0, 0.3, at=0.5),
        **{
            f"{name}-loss{'-new' * new}": impact.LossGap(name, new)
            for name in ("synthetic", "diamonds", "bikes")
            for new in (False, True)
        },
        **{
            f"{name}-loss": impact.LossGap(name, False)
            for name in selected.TABLES | selected.FRESH_TABLES
        },
        "faint-loss": impact.LossGap("synthetic", False, 0.04),
        "relabelled": impact.relabelled,
        **{f"scored-{task}": partial(scored.scored, task) for task in scored.TASKS},
        "fifty-columns": ratios.fifty_columns,
        "embedded": ratios.embedded,
        "selected-images": ratios.images,
        **{f"thinned-{k}": partial(ratios.thinned, k) for k in (1, 2)},
        **{
            f"{shape}-{coin}": partial(shapes.dealt, shape, coin)
            for shape in shapes.SHAPES
            for coin in shapes.COINS
        },
        **{
            "-".join(case): partial(causes.moved, *case, embeddings)
            for case in product(causes.POPULATIONS, causes.CHOICES, causes.FAULTS)
        },
        **{
            f"posterior-{name}": partial(same_inputs.posterior, name) for name in same_inputs.FAULTS
        },
        **{
            f"embeddings-{way}": partial(causes.selected, embeddings, way)
            for way in ("coin", "subjects", "harder")
        },
        "labelled-embeddings": partial(causes.labelled, embeddings, False),
        "labelled-pixels": partial(causes.labelled, embeddings, True),
        **{f"natural-{name}": partial(natural.shifted, name) for name in natural.MECHANISMS},
        **{f"wrong-{place}": partial(natural.local, place) for place in natural.PLACES},
        "two-domains": partial(domains.two_domains, embeddings),
        "dearer": natural.dearer,
        "brightness": causes.brightness,
        **{
            f"{kind}-{y}": partial(dependent.dependent, kind, y == "classes")
            for kind in dependent.KINDS
            for y in ("numbers", "classes")
        },
        **{f"{name}-by-y": partial(dependent.sampled_by_y, name) for name in ("diamonds", "wage")},
        **{f"published-{name}": design for name, design in published.DESIGNS.items()},
        "interaction": nonlinear.interaction,
        "sentences": same_inputs.sentences,
        "stream": _stream,
        "faint": _faint,
        "label-images": real.label_images,
    }
