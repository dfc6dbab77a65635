"""The paper's simulation study, for any models, bias and selectors."""

from ._result import Result
from ._run import run

__all__ = ["Result", "run"]
