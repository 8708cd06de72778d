import pytest
import torch
from scipy import stats
from torchmetrics import MeanMetric, MetricCollection

from tests.monitor.support import dataset
from torch_c2st import InputError
from torch_c2st.monitor import ShiftMetric
from torch_c2st.monitor.look import usable_rows


def test_it_works_in_a_collection_and_resets():
    collection = MetricCollection({"shift": ShiftMetric(), "mean": MeanMetric()})
    for flipped in (True, False):
        for seed in (0, 1):
            x, y = dataset(seed, flipped=flipped and seed == 1).tensors
            collection(x=x, y=y, reference=seed == 0, value=1.0)
        values = collection.compute()
        assert (values["concept_pvalue"] < 0.001) == flipped
        assert values["ready"] == values["mean"] == 1
        collection.reset()


def test_the_reservoir_is_bounded_and_uniform():
    metric = ShiftMetric(capacity=200)
    for batch in torch.arange(20_000.0).split(128):
        metric.update(batch, reference=True)
    kept = torch.cat(metric.reference)
    assert len(kept) == 200 and stats.kstest(kept / 20_000, "uniform").pvalue > 0.001


def test_rows_that_are_not_finite_are_left_out_with_a_warning():
    x, y = (part.clone() for part in dataset(0).tensors)
    x[:3] = torch.nan
    with pytest.warns(UserWarning, match="NaN or infinity"):
        assert len(usable_rows(x, y)[0]) == len(x) - 3


def test_without_labels_only_x_is_tested():
    metric, x = ShiftMetric(), dataset(0).tensors[0]
    metric.update(x[:64], reference=True)
    metric.update(x[64:] + 1, reference=False)
    values = metric.compute()
    assert set(values) == {"covariate_pvalue", "ready"} and values["covariate_pvalue"] < 0.01
    with pytest.raises(InputError, match="having labels"):
        metric.update(x, x)


@pytest.mark.parametrize("rows", [0, 5])
def test_too_few_rows_warn_and_do_not_raise(rows):
    metric = ShiftMetric()
    metric.update(*dataset(0)[:rows], reference=True)
    with pytest.warns(UserWarning, match="Too few rows"):
        values = metric.compute()
    assert (values["ready"], values["concept_pvalue"]) == (0, 1)


def test_repeated_rows_count_once_unless_the_data_are_discrete():
    x, y = dataset(0).tensors
    assert torch.equal(usable_rows(x.repeat(3, 1), y.repeat(3))[0], x)
    assert len(usable_rows(x.sign() / 2, y)[0]) == len(x)
