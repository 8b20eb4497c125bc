"""Checking the arguments of the public functions, each by its name, so that a slip gets our own error."""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from tangentd.errors import ArgumentError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Test = Callable[[Any], object]


def _is_path(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "__fspath__")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral)


def _is_line(value: Any) -> bool:
    return isinstance(value, str | numbers.Real) or hasattr(value, "components")


def _is_numbers(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.ndim > 0 and array.dtype.kind in "iuf"


def _each(test: Test) -> Test:
    """An iterator is not looked into, since that would use it up."""
    return lambda value: isinstance(value, Iterable) and (iter(value) is value or all(map(test, value)))


def _one_or_each(test: Test) -> Test:
    return lambda value: _is_path(value) or _each(test)(value)


_RULES: dict[str, tuple[Test, str]] = {
    "bank into": (lambda value: hasattr(value, "provenance"), "a Bank, as from load_bank"),
    "path": (_is_path, "a path"),
    "events": (
        lambda value: _is_path(value) or getattr(getattr(value, "dtype", 0), "names", 0),
        "a path, or an array of events",
    ),
    "pulses": (_one_or_each(_is_path), "a path, or a list of paths"),
    "line_files": (lambda value: not _is_path(value) and _each(_is_path)(value), "a list of paths"),
    "line": (_is_line, "a line's name, or an energy"),
    "lines track neighbours": (_one_or_each(_is_line), "a list of lines' names or energies"),
    "states": (_one_or_each(lambda value: isinstance(value, str)), "a list of states' names"),
    "channels grades": (_each(_is_whole), "a list of whole numbers"),
    "crosstalk_groups": (_each(_each(_is_whole)), "a list of lists of channels"),
    "channel bins jobs knots crosstalk_window": (_is_whole, "a whole number"),
    "energy low high bin_width low_pass low_pass_hz flux_quantum by_time": (_is_number, "a number"),
    "energies pulse slope weights": (_is_numbers, "an array of numbers, such as one column of the events"),
    "window energy_range time": (lambda value: _is_numbers(value) and len(value) == 2, "two numbers"),
}
_BY_NAME = {name: rule for names, rule in _RULES.items() for name in names.split()}
_NOISE_RUN = _one_or_each(_is_path), "a path, a list of paths, or None"
_NOISE_MODEL = (lambda value: hasattr(value, "autocovariance")), "a Noise"


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """None is left to any argument that can be left out."""
    signature = inspect.signature(function)
    rules = _BY_NAME | {"noise": _NOISE_RUN if "pulses" in signature.parameters else _NOISE_MODEL}
    needed = {name for name, each in signature.parameters.items() if each.default is not None}
    needed -= {"noise"} if "pulses" in signature.parameters else set()

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        try:
            given = signature.bind(*arguments, **named).arguments | named
        except TypeError as error:
            raise ArgumentError(f"{function.__name__}: {error}") from None
        for name in given.keys() & rules.keys():
            test, wanted = rules[name]
            if (given[name] is not None or name in needed) and not test(given[name]):
                raise ArgumentError(f"{function.__name__}: {name} must be {wanted}, not {given[name]!r:.60}")
        return function(*arguments, **named)

    return call
