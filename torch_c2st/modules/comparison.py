"""Tell two groups apart by how well each row's Y fits its X.

Two numbers a row, the group and Y, cannot both teach which labels suit which images. So a probe
first learns Y from X on the rows of both groups. The group is then regressed on features of its
held-out residuals, each of which has a mean near 0 at every X:

    classes    y - p, and the surprise -log p(y | x) less its expected value
    numbers    the bounded residual e, its square, and its product with the prediction

The classifier therefore has little to gain from whatever the ratio failed to balance.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_c2st.functional.ridge import NormalEquations, learn_penalty, times, working_response
from torch_c2st.modules.probes import Estimates, LinearProbe, Standardiser
from torch_c2st.runtime import narrow, widen

# Below these shares of an even probability, labels surprise alike. The first sees labels that are
# unlikely, and the second those that are impossible.
_FLOORS = (1.0, 0.1)
# A residual is bent towards this many standard deviations, so that no outlier decides the fit.
_BEND = 2.5
# So many columns or classes get features beyond their own residual, which bounds the cost.
_MOST_DETAILED = 128
# A mismatch counts from so many standard deviations on.
_HINGES = (1.0, 2.0)
# Of the rows. It leaves a rejected feature a little of its slope, so that the score is never flat.
_MOST_PENALTY = 50.0
_NEWTON_STEPS, _PENALTY_STEPS = 3, 4


class Comparison(Estimates):
    """The log-odds of group 2. Its tensors include `classes` if Y is such."""

    def __init__(self) -> None:
        super().__init__()
        self.outcome = LinearProbe()
        self.units, self.residuals, self.summaries = Standardiser(), Standardiser(), Standardiser()

    @property
    def of_classes(self) -> bool:
        return "classes" in self.tensors

    def fit(
        self, x: Tensor, y: Tensor, group: Tensor, weight: Tensor, *, classes: bool, again: bool
    ) -> None:
        """`weight` makes X alike in both groups. `again` says that only X's features are new.

        With `classes`, Y has a column for each, or one of 0 and 1.
        """
        self.tensors = {"classes": torch.tensor(max(2, y.shape[1]))} if classes else {}
        target = self._target(y) if classes else self.units.fit(y)
        link = "softmax" if classes else "gaussian"
        guess = self.outcome.fit(x, target, torch.ones_like(weight), link, again=again)
        if not classes:
            self.residuals.fit(target - guess)
            self.summaries.fit(_misfit(self._bent(target - guess), guess))
        blocks = self._features(target, guess.softmax(1) if classes else guess)
        self.tensors["beta"] = _logistic_by_blocks(blocks, group, weight)

    def predict(self, x: Tensor) -> Tensor:
        """The classes' probabilities, or the mean of the standardised Y."""
        guess = self.outcome(x)
        return guess.softmax(1) if self.of_classes else guess

    def forward(self, guess: Tensor, y: Tensor) -> Tensor:
        """`guess` is what `predict` gave."""
        with torch.autocast(y.device.type, enabled=False):
            features = torch.cat(self._features(self._target(y), guess), 1)
            return features @ self.read("beta", features)

    def _target(self, y: Tensor) -> Tensor:
        if not self.of_classes:
            return self.units(y)
        return (y if y.shape[1] > 1 else one_hot(y[:, 0].long(), 2)).float()

    def _bent(self, residuals: Tensor) -> Tensor:
        return _BEND * torch.tanh(self.residuals(residuals) / _BEND)

    def _features(self, target: Tensor, guess: Tensor) -> list[Tensor]:
        """In blocks, each of which gets a penalty of its own. The first is the intercept."""
        one, some = torch.ones_like(target[:, :1]), slice(_MOST_DETAILED)
        if self.of_classes:
            residuals, count = target - guess, target.shape[1]
            surprises = [residuals * -(guess + floor / count).log() for floor in _FLOORS]
            rarity = residuals * (_FLOORS[1] / (count * guess + _FLOORS[1]))
            overall = torch.stack([each.sum(1) for each in (*surprises, 3 * rarity)], 1)
            # Which class gets the surprising labels, and which one loses its own.
            gained = residuals * (1 - guess).square()
            return [one, overall, residuals, gained[:, some], (residuals * guess)[:, some]]
        bent = self._bent(target - guess)
        misfit = self.summaries(_misfit(bent, guess))
        tails = torch.cat([(misfit - hinge).relu() for hinge in _HINGES], 1)
        squares, products = bent[:, some].square() - 1, (bent * guess)[:, some]
        return [one, bent, misfit, tails, squares, products]


def _misfit(residuals: Tensor, guess: Tensor) -> Tensor:
    """The residuals' size, and how far they undo the prediction, as when Y is another row's."""
    size = residuals.square().mean(1).sqrt()
    undone = -(residuals * guess).sum(1) / guess.norm(dim=1).clamp(min=1e-6)
    return torch.stack([size, undone], 1)


def _logistic_by_blocks(blocks: list[Tensor], group: Tensor, weight: Tensor) -> Tensor:
    """Coefficients, under penalties that maximise the marginal likelihood."""
    design = torch.cat(blocks, 1)
    places = [k for k, block in enumerate(blocks) for _ in range(block.shape[1])]
    # Each block starts out free to move the log-odds by about 1.
    sizes = torch.stack([block.square().sum(1).mean() for block in blocks])[places]
    penalty = first = widen(sizes).clamp(min=1e-3)
    block_of = torch.tensor(places, device=penalty.device)
    logit, weight = torch.zeros_like(design[:, :1]), weight * weight.sum() / weight.square().sum()
    for _ in range(_NEWTON_STEPS):
        equations = NormalEquations.of(design, *working_response(logit, group[:, None], weight))
        penalty, *_ = learn_penalty(
            equations, penalty, block_of, steps=_PENALTY_STEPS, known_noise=True
        )
        penalty = penalty.minimum(_MOST_PENALTY * len(design) * first)
        _, factored, _ = learn_penalty(equations, penalty, block_of, steps=0, known_noise=True)
        beta = factored.solve(equations.moment)
        logit = times(design, beta)
    return narrow(beta, design)
