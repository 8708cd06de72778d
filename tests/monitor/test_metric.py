import pytest
import torch
from scipy import stats
from torchmetrics import MeanMetric, MetricCollection

from tests.monitor.support import Model, dataset, loader, trainer
from tests.test_devices import Counter
from torch_c2st import InputError
from torch_c2st.monitor import ShiftMetric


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
    assert (
        len(kept) == 200
        and (kept.diff() > 0).all()
        and stats.kstest(kept / 20_000, "uniform").pvalue > 0.001
    )


def test_rows_that_are_not_finite_are_left_out_with_a_warning():
    metric, (x, y) = ShiftMetric(), dataset(0).tensors
    metric.update(x.index_fill(0, torch.arange(3), torch.inf), y, reference=True)
    metric.update(*dataset(1).tensors)
    with pytest.warns(UserWarning, match="NaN or infinity"):
        assert metric.compute()["ready"]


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


def test_the_rows_of_several_epochs_count_once():
    metric, found = ShiftMetric(), []
    for epochs in (1, 6):
        for _ in range(epochs):
            metric.update(*dataset(0).tensors, reference=True)
            metric.update(*dataset(1).tensors)
        found.append(metric.compute())
    assert all(found[1][key] > found[0][key] / 4 for key in ("concept_pvalue", "covariate_pvalue"))


def test_an_update_copies_no_more_than_its_batch():
    metric = ShiftMetric(capacity=500)
    metric.update(torch.zeros(500, 1000), reference=True)
    with Counter() as counter, torch.inference_mode():
        metric.update(torch.ones(8, 1000), reference=True)
    metric.update(torch.ones(500, 1000), reference=True)
    assert counter.largest == 8 * 1000 and 200 < torch.stack(metric.reference)[:, 0].sum() < 300


def test_two_capacities_stay_apart_in_a_collection():
    small, large = (ShiftMetric(size, output="effective_sample_size") for size in (100, 400))
    collection = MetricCollection({"small": small, "large": large})
    for seed in range(12):
        collection.update(*dataset(seed, 64).tensors, reference=seed % 2 == 0)
    values = collection.compute()
    assert values["small"] <= 100 < values["large"]


def test_it_can_be_logged_and_plotted():
    class Watched(Model):
        def __init__(self):
            super().__init__()
            self.shift = ShiftMetric(output="concept_pvalue")

        def validation_step(self, batch, place):
            self.shift(batch[0], batch[1] if place % 2 else 1 - batch[1], reference=place % 2)
            self.log("shift", self.shift)

    assert trainer().validate(Watched(), loader(0, 256), verbose=False)[0]["shift"] < 1e-4
    values = {"concept_pvalue": torch.tensor(0.5), "ready": torch.tensor(1.0)}
    assert len(ShiftMetric().plot([values, values])[1].lines) == 1


def test_soft_labels_compare_with_classes():
    metric, (x1, y1), (x2, y2) = ShiftMetric(), dataset(0, 300).tensors, dataset(1, 300).tensors
    metric.update(x1, torch.eye(2)[y1] * 0.9 + 0.05, reference=True)
    metric.update(x2, y2)
    assert metric.compute()["concept_pvalue"] > 0.01


def test_rows_without_a_label_are_no_class_and_too_few_labels_end_no_run():
    (x1, y1), (x2, y2) = dataset(0, 300).tensors, dataset(1, 300).tensors

    def values(labelled_every):
        metric = ShiftMetric()
        metric.update(x1, y1, reference=True)
        metric.update(x2, y2.where(torch.arange(300) % labelled_every == 0, -100))
        return metric.compute()

    with pytest.warns(UserWarning, match="no label"):
        assert values(2)["concept_pvalue"] > 0.01
    with pytest.warns(UserWarning, match="Too few rows"):
        few = values(50)
    assert few["ready"] == 0 and few["covariate_pvalue"] < 1
