"""Train, compare and use transformers that think before they answer.

>>> result = tacit.train(method="lookahead", data="my.jsonl", minutes=2, out="runs/mine")
>>> tacit.load("runs/mine").generate("A question?").text
"""

from ._errors import InputError, TacitError
from ._model import Model, evaluate, load
from ._results import Budget, Comparison, Evaluation, Generation, Prediction, Report, TrainResult, Verdict
from ._tacit import __version__
from ._training import compare, report, train

__all__ = [
    "Budget",
    "Comparison",
    "Evaluation",
    "Generation",
    "InputError",
    "Model",
    "Prediction",
    "Report",
    "TacitError",
    "TrainResult",
    "Verdict",
    "__version__",
    "compare",
    "evaluate",
    "load",
    "report",
    "train",
]
