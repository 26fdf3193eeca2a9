"""A relay-feedback PID autotuner. The names in `__all__` and `relaytune.driver` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relaytune.api import (
        apply,
        design,
        fit,
        fit_file,
        rollback,
        survey,
        to_control,
        tune,
        verify,
    )
    from relaytune.control.model import Model
    from relaytune.errors import Invalid
    from relaytune.store.result import Result

__all__ = [
    "Invalid",
    "Model",
    "Result",
    "apply",
    "design",
    "fit",
    "fit_file",
    "rollback",
    "survey",
    "to_control",
    "tune",
    "verify",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `relaytune --help` does not wait for SciPy.
    if name in __all__:
        return getattr(import_module("relaytune.api"), name)
    raise AttributeError(f"module 'relaytune' has no attribute {name!r}")
