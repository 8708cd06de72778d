"""The named studies."""

from experiments.studies import (
    calibration,
    causes,
    dependence,
    domains,
    fair_coin,
    impact,
    natural,
    paper,
    published,
    ratios,
    recipe,
    same_inputs,
    serial,
)
from experiments.studies.base import Study

STUDIES: dict[str, Study] = {
    study.name: study
    for study in (
        *paper.STUDIES,
        *calibration.STUDIES,
        *fair_coin.STUDIES,
        *serial.STUDIES,
        *dependence.STUDIES,
        *impact.STUDIES,
        *causes.STUDIES,
        *natural.STUDIES,
        *same_inputs.STUDIES,
        *published.STUDIES,
        *domains.STUDIES,
        *ratios.STUDIES,
        *recipe.STUDIES,
    )
}
