"""Errors that a user can act on. The command line prints these without a traceback."""

import difflib
import importlib.util
from collections.abc import Iterable


class TangentdError(Exception):
    """A request that cannot be met; the message names the cause."""


class FormatError(TangentdError):
    """A file or message is not what it should be."""


class BuildError(TangentdError):
    """The data cannot give a trustworthy filter."""


class FitError(TangentdError):
    """The events cannot give a line fit."""


class ControlError(TangentdError):
    """The service refused a control request, or did not answer it."""


class ArgumentError(TangentdError, TypeError, ValueError):
    """A function was given what it cannot take."""


class TangentdWarning(UserWarning):
    """A doubt about a bank, or a condition in a run."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " (did you mean X?)" for the choice nearest to `word`, or nothing if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower, n=1, cutoff=0.5)
    return f" (did you mean {by_lower[nearest[0]]}?)" if nearest else ""


def installed(*modules: str) -> bool:
    """Whether all the modules could be imported, without importing them."""
    return all(importlib.util.find_spec(module) for module in modules)


def require_extra(extra: str, *modules: str) -> None:
    """Say which extra to install, before any work is done."""
    if not installed(*modules):
        raise TangentdError(
            f"this needs {' and '.join(modules)}: install tangentd with its '{extra}' extra "
            f"(in the checkout, pip install '.[{extra}]')"
        )
