"""Model all of Y given X, part by part, and turn it into features whose mean given X is 0.

    f(x, y) = h(y, x) - E[h | X = x]

Under the null this mean is the same in both groups, so one model of the pooled rows serves.
"""

from torch_c2st.data.features import Features
from torch_c2st.formats import Stored
from torch_c2st.inference.directions import LEADING, PLAIN_KINDS, Responses, products
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.of_classes import Classes
from torch_c2st.inference.of_numbers import Numbers
from torch_c2st.learners.additive.columns import FEW_LEVELS, Columns
from torch_c2st.runtime import RUN_ROWS, Rng, marked_places

# Each category costs a model and its own scores, so more than this many are read as indicators.
MOST_CATEGORIES, _INDICATED_LEVELS = 8, 32


class ResponseModel(Stored):
    """Gives Y's features at any rows."""

    parts: list[Numbers | Classes]

    @classmethod
    def fit(cls, y: Features, fit: Fitter, rng: Rng) -> tuple["ResponseModel | None", Responses]:
        """Also returns these rows' features, held out. A wide Y has features, but no such model."""
        wide = len(y.levels) > MOST_CATEGORIES
        y = y.as_indicators(_INDICATED_LEVELS) if wide else y
        varying = marked_places(y.numeric.amax(0) > y.numeric.amin(0))
        few = len(varying) == 1 and len(y.numeric[:RUN_ROWS, varying].unique()) <= FEW_LEVELS
        values = y.original[:, varying].unique() if few else None
        fitted: list[tuple[Numbers | Classes | None, Responses]] = []
        if varying and (values is None or len(values) > 2):
            fitted.append(Numbers.fit(y, varying, fit, rng))
        if values is not None:
            fitted.append(Classes.fit(y, varying[0], values, fit))
        mixed = marked_places(y.codes.amax(0) > y.codes.amin(0))
        fitted += [Classes.fit(y, j, None, fit) for j in mixed]
        parts = [part for part, _ in fitted if part is not None]
        model = None if wide or len(parts) < len(fitted) else cls(parts)
        return model, _joined([each for _, each in fitted], y)

    def forward(self, y: Features, columns: Columns) -> Responses:
        return _joined([part(y, columns) for part in self.parts], y)


def _joined(parts: list[Responses], y: Features) -> Responses:
    responses = sum(parts, Responses())
    plain = [d for d in responses.directions if d.kind in PLAIN_KINDS]
    if len(plain) < 2 or len(y.names) < 2:
        return responses
    return responses + Responses(
        [products([(d.values[:, :LEADING], d.names[:LEADING]) for d in plain[:4]])]
    )
