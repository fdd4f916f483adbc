"""The variants of the method that a caller can choose among. Light to import."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from msseg.errors import OptionError

Estimator = Literal["balloon", "sample-point"]
Kernel = Literal["gaussian", "epanechnikov"]
Selection = Literal["report", "steady"]
Accuracy = Literal["standard", "high", "exact"]
ESTIMATORS, KERNELS, SELECTIONS, ACCURACIES = map(
    get_args, (Estimator, Kernel, Selection, Accuracy)
)


@dataclass
class Method:
    """The options that images and plain points share."""

    estimator: str = "balloon"
    final_estimator: str | None = None
    kernel: str = "gaussian"
    accuracy: str = "standard"
    selection: str = "report"

    def __post_init__(self) -> None:
        if self.final_estimator is None:
            self.final_estimator = self.estimator
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("final estimator", self.final_estimator, ESTIMATORS)
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("accuracy", self.accuracy, ACCURACIES)
        check_choice("selection", self.selection, SELECTIONS)


def check_choice(option: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{option} {value!r}: choose one of {', '.join(choices)}")
