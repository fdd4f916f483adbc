"""The variants of the method that a caller can choose among. Light to import."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from msseg.errors import OptionError

Estimator = Literal["balloon", "sample-point"]
Kernel = Literal["gaussian", "epanechnikov"]
Selection = Literal["report", "steady"]
Accuracy = Literal["standard", "high", "exact"]

ESTIMATORS = get_args(Estimator)
KERNELS = get_args(Kernel)
SELECTIONS = get_args(Selection)
ACCURACIES = get_args(Accuracy)


@dataclass
class Method:
    """One variant of the method. Images and tables of points share these options."""

    estimator: str = "balloon"
    final_estimator: str | None = None  # for the last partition; by default `estimator`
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
    """Raise an `OptionError` unless the value is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{option} {value!r}: choose one of {', '.join(choices)}")
