"""The named studies."""

from experiments.studies import calibration, fair_coin, impact, paper, ratios, serial
from experiments.studies.base import Study

STUDIES: dict[str, Study] = {
    study.name: study
    for study in (
        *paper.STUDIES,
        *calibration.STUDIES,
        *fair_coin.STUDIES,
        *serial.STUDIES,
        *impact.STUDIES,
        *ratios.STUDIES,
    )
}
