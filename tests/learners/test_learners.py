import logging
import os
import random
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from scipy import optimize
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier
from torch import nn

import torch_c2st as c2st
from tests.support import ROOT, linear, true_ratio
from torch_c2st.data.features import Features
from torch_c2st.data.splits import Split, cross_split
from torch_c2st.learners import (
    KLR,
    LLR,
    ULSIF,
    Estimator,
    Network,
    Splines,
    boosted_trees,
    random_forest,
)
from torch_c2st.learners.fitting import classify, regress
from torch_c2st.learners.ulsif import ulsif_coefficients
from torch_c2st.methods import GCM, Classifier
from torch_c2st.runtime import Rng


def ratio_error(learner, rows, **shape):
    x1, _, x2, _ = linear(rows=rows, **shape)
    weights = c2st.importance_weights(x1, x2, ratio=learner)
    return float((weights - true_ratio(torch.from_numpy(x2))).square().mean())


# A constant ratio has an error of exp(1/4) - 1 = 0.28.
@pytest.mark.parametrize(
    "learner",
    [
        Network(),
        Network(loss="least-squares"),
        LLR(),
        KLR(),
        ULSIF(),
        Splines(),
        LogisticRegression(),
        nn.LazyLinear(1),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_estimated_ratios_approach_the_gaussian_one(learner):
    assert ratio_error(learner, 4000, rows2=2000) < 0.08


@pytest.mark.parametrize(
    ("rows", "columns", "bound"), [(100, 1, 0.25), (1000, 2000, 0.15), (50_000, 3, 0.01)]
)
@pytest.mark.slow
def test_the_network_needs_no_tuning(rows, columns, bound):
    assert ratio_error(Network(), rows, columns=columns) < bound


def test_the_network_learns_a_ratio_that_is_not_log_linear():
    x1, x2 = np.random.default_rng(0).normal(size=(2, 3000, 2)) * [[[1]], [[1.6]]]
    weights = c2st.importance_weights(x1, x2).numpy()
    assert np.average(x2**2, axis=0, weights=weights) == pytest.approx([1, 1], abs=0.15)


def test_the_ratio_is_bounded():
    x1, _, x2, _ = linear()
    weights = c2st.importance_weights(x1 + 2, x2, ratio=Network(bound=3))
    assert 1 / 3.001 < weights.min() < 0.5 and weights.max() < 3.001


def test_a_convolutional_backbone_learns_from_images():
    images = torch.rand(2, 300, 1, 12, 12, generator=torch.Generator().manual_seed(0))
    images[0, :200, :, 2:6] += 1
    images[1, :60, :, 2:6] += 1
    conv = Network(backbone="conv")
    weights = c2st.importance_weights(*images, ratio=conv, folds=2)
    assert weights[:60].mean() > 2 * weights[60:].mean()
    method = Classifier(ratio=conv, classifier=conv, folds=1, test_share=0.5)
    x1, x2 = images[0], images[0].flip(-1)
    assert c2st.conditional_test(x1, torch.zeros(300), x2, torch.ones(300), method=method).reject


def test_llr_and_klr_minimise_their_objectives():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2))
    z = x[:, 0] + rng.normal(size=40) > 0
    features, split = (
        Features.of(torch.from_numpy(x)),
        Split.single(torch.ones(40, dtype=torch.bool)),
    )
    kernel = np.exp(-((x[:, None] - x) ** 2).sum(2) / 3)
    for learner, basis, penalty in (
        (LLR(), x, np.zeros((2, 2))),
        (KLR(3, 0.01, standardize=False), kernel, 0.01 * kernel),
    ):

        def objective(b, basis=basis, penalty=penalty):
            theta = b[0] + basis @ b[1:]
            return np.mean(np.logaddexp(0, theta) - z * theta) + b[1:] @ penalty @ b[1:] / 2

        best = optimize.minimize(objective, np.zeros(1 + basis.shape[1]), tol=1e-9).x
        found = classify(learner, features, torch.from_numpy(z), split, Rng(0))
        assert found.numpy() == pytest.approx(best[0] + basis @ best[1:], abs=0.02)


def test_ulsif_solves_its_equations():
    bumps1, bumps2 = np.random.default_rng(0).random((2, 30, 5))
    expected = np.linalg.solve(
        sum(np.outer(k, k) for k in bumps2) / 30 + 0.01 * np.eye(5), bumps1.mean(0)
    ).clip(0)
    found = ulsif_coefficients(*map(torch.tensor, (bumps1, bumps2, np.array([0.01]))))
    assert found[:, 0].numpy() == pytest.approx(expected / (bumps2 @ expected).mean())


@pytest.mark.parametrize(
    "learner", [Network(), LLR(), KLR(), Estimator(Ridge())], ids=lambda each: type(each).__name__
)
def test_a_model_never_sees_the_targets_it_predicts(learner):
    x = torch.randn(120, 3, generator=torch.Generator().manual_seed(0))
    train = torch.arange(120) < 80
    fits = [
        regress(learner, Features.of(x), x[:, 0].where(train, wild), Split.single(train), Rng(0))
        for wild in (0, 50)
    ]
    torch.testing.assert_close(*fits)


@pytest.mark.parametrize(
    "shape",
    [lambda x: (2 * x[:, 0]).sin() + x[:, 1] * x[:, 2], lambda x: 2.0 * (x[:, :3].sum(1) > 0.3)],
)
def test_splines_learn_curves_products_and_steps(shape):
    x = torch.randn(1500, 6, generator=torch.Generator().manual_seed(0))
    truth, split = shape(x), cross_split(x[:, 5] > 0, 5)
    fitted = regress(Splines(), Features.of(x[:, :5]), truth + 0.3 * x[:, 5], split, Rng(0))
    assert (fitted - truth).square().mean() < 0.04 * truth.var()


def test_splines_learn_an_effect_for_each_number_that_is_really_a_code():
    generator = torch.Generator().manual_seed(0)
    shop, noise = torch.arange(1000) % 50, torch.randn(1000, 2, generator=generator)
    truth, x = torch.randn(50, generator=generator)[shop], torch.stack([shop, noise[:, 0]], 1)
    split = cross_split(noise[:, 0] > 0, 5)
    fitted = regress(Splines(), Features.of(x), truth + noise[:, 1] / 2, split, Rng(0))
    assert (fitted - truth).square().mean() < 0.05 * truth.var()


@pytest.mark.parametrize(
    "method",
    [
        GCM(learner=random_forest(n_estimators=10)),
        GCM(learner=boosted_trees(max_iter=10)),
        GCM(learner=Ridge()),
        Classifier(ratio=LLR(), classifier=KNeighborsClassifier()),
    ],
)
def test_scikit_learn_models_find_a_change(method):
    assert c2st.conditional_test(*linear(change=2), method=method).reject


def test_a_classifier_cannot_stand_in_for_a_regression():
    with pytest.raises(c2st.InputError, match="Estimator"):
        c2st.conditional_test(*linear(), method=GCM(learner=LogisticRegression()))


def test_a_users_module_is_left_as_it_was():
    module = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    before = {name: value.clone() for name, value in module.state_dict().items()}
    x1, _, x2, _ = linear()
    assert torch.equal(*(c2st.importance_weights(x1, x2, ratio=module) for _ in range(2)))
    assert module.training and all(
        torch.equal(before[k], v) for k, v in module.state_dict().items()
    )


def test_trainer_options_reach_lightning():
    class Spy(Callback):
        def on_fit_end(self, trainer, module):
            seen.append((trainer.current_epoch, set(trainer.callback_metrics)))

    seen = []
    network = Network(trainer={"callbacks": [Spy()], "max_epochs": 2, "gradient_clip_val": 1})
    c2st.conditional_test(*linear(), method=Classifier(ratio=LLR(), classifier=network))
    assert seen == [(2, {"val_loss"})]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fitting_ignores_the_grad_mode(mode):
    expected = c2st.conditional_test(*linear(), method="classifier")
    with mode():
        assert c2st.conditional_test(*map(torch.tensor, linear()), method="classifier") == expected


def test_fitting_leaves_the_process_as_it_was(monkeypatch):
    def state():
        loggers = [
            logging.getLogger(n)
            for n in ("", "lightning.pytorch", "lightning.pytorch.utilities.rank_zero")
        ]
        generators = (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )
        return (
            generators,
            dict(os.environ),
            torch.get_num_threads(),
            [(g.level, g.filters[:]) for g in loggers],
        )

    monkeypatch.setenv("PL_GLOBAL_SEED", "1")
    monkeypatch.setenv("WORLD_SIZE", "1")
    monkeypatch.setattr(signal, "signal", lambda *_: pytest.fail("a signal handler was touched"))
    before = state()
    c2st.conditional_test(*linear(), method="gcm")
    assert state() == before


def test_ctrl_c_stays_an_interrupt():
    class Interrupt(Callback):
        def on_train_start(self, *_):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        c2st.importance_weights(*linear()[::2], ratio=Network(trainer={"callbacks": [Interrupt()]}))
    assert signal.getsignal(signal.SIGINT) == handler


def test_fitting_is_silent_and_writes_nothing(tmp_path):
    program = (
        "import sys, torch_c2st as c; from tests.support import linear; "
        "c.conditional_test(*linear());"
        "assert 'lightning' not in sys.modules; c.conditional_test(*linear(), method='classifier')"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, done.stderr, list(tmp_path.iterdir())) == (0, "", "", [])


@pytest.mark.parametrize("columns", [6, 85])
def test_without_a_shift_the_weights_stay_near_one(columns):
    samples = np.random.default_rng(0).normal(size=(3, 2, 400, columns))
    errors = [c2st.importance_weights(x1, x2).log().square().mean() for x1, x2 in samples]
    assert np.mean(errors) < 0.08
