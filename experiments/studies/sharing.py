"""Let the contenders on one draw share identical fits, which changes no result."""

import hashlib
from collections import OrderedDict
from dataclasses import dataclass

from torch import Tensor

from torch_c2st.learners.base import Learner, Problem
from torch_c2st.runtime import Rng

_recent: OrderedDict[bytes, Tensor] = OrderedDict()


@dataclass(frozen=True)
class Shared(Learner):
    """Remembers its last few fits, by their whole input and seed."""

    learner: Learner

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        seed = rng.seed()
        digest = hashlib.blake2b(repr((self.learner, problem.task, seed, rng.device)).encode())
        split, x = problem.split, problem.x
        for part in (x.numeric, x.codes, problem.target, problem.weights, split.train, split.owner):
            digest.update(part.cpu().numpy().tobytes())
        key = digest.digest()
        if key not in _recent:
            _recent[key] = self.learner.fit_predict(problem, Rng(seed, rng.device))
            if len(_recent) > 16:
                _recent.popitem(last=False)
        return _recent[key].clone()
