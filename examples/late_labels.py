"""A detector in a plain serving loop. Labels come three batches late, and go wrong midway."""

import argparse
from pathlib import Path

import numpy as np

from experiments import datasets
from torch_c2st.monitor import ShiftDetector

BATCH, DELAY, BREAKS_AT = 64, 3, 400
SNEAKER, BAG = 7, 8


def main(page: Path | None = None) -> list[int]:
    """Returns the true classes of the first suspects."""
    images, truth = datasets.fashion()
    detector = ShiftDetector(types={"y": "category"}).fit(images[:1500], truth[:1500])
    images, truth = images[1500:], truth[1500:]
    ids = np.arange(len(truth))
    labels = np.where((truth == SNEAKER) & (ids >= BREAKS_AT), BAG, truth)
    batches = np.array_split(ids, len(ids) // BATCH)
    for step, rows in enumerate(batches):
        state = detector.update(images[rows], ids=rows)
        if step >= DELAY:
            state = detector.label(batches[step - DELAY], labels[batches[step - DELAY]])
        if state["concept_alarm"]:
            print(f"Alarm at row {rows[-1]}: {state['cause']}, since row {state['since']}.")
            break
    report = detector.diagnose()
    print(report)
    if page:
        page.write_text(report.to_html(), "utf-8")
    return truth[report.suspects[:5]].tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, help="an HTML file that shows the suspects' images")
    main(**vars(parser.parse_args()))
