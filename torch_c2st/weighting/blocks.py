"""How rows depend on each other, where group 2 has only its X to show it."""

from dataclasses import replace

from torch_c2st.checks.serial import in_time, order_in_x, order_in_y
from torch_c2st.data.copies import with_copies_clustered
from torch_c2st.data.sample import Sample
from torch_c2st.inference.persistence import cut_periods
from torch_c2st.runtime import Rng


def in_blocks(sample: Sample, rng: Rng) -> Sample:
    """With copies as clusters, and in periods if time is given or X or the loss shows an order."""
    sample = with_copies_clustered(sample, of_x=True)
    of_x = order = order_in_x(sample)
    if sample.loss is not None and not of_x:
        order = order_in_y(replace(sample, y=sample.loss)[~sample.second], None)
    if order is None and sample.dependence.moments is None:
        return sample
    # Group 2 has no loss, so the periods follow X and the reference's loss together.
    timed = sample
    if order is not None:
        timed = in_time(sample, replace(order, sorting=()), "X" if of_x else "the loss")
    series = timed if sample.loss is None else replace(timed, x=sample.loss.join(sample.x))
    return replace(timed, dependence=cut_periods(series, rng, of_x=True).dependence)
