"""Errors and warnings.

Each keeps its facts apart from its advice. The advice names options in braces, so that Python can
show an argument where the command shows a flag.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from string import Formatter
from typing import Any, Self, TypeVar

import numpy as np

R = TypeVar("R")

# A warning points to the first line outside these. contextlib wraps some of our functions.
OUR_FILES = (str(Path(__file__).parents[1]), contextlib.__file__)


class Message(Exception):
    """What is wrong, where, and what to do about it.

    Attributes
    ----------
    facts : str
        What is wrong. It is shown as it is, so it may hold users' text.
    advice : str
        What to do. In it ``{name}`` stands for an option. ``{name:words}`` is shown in Python as
        those words, and the command replaces it as a whole.
    argument : str or None
        The argument or column at fault.
    rows : collection
        The index labels of the rows at fault.
    """

    def __init__(
        self, facts: str = "", advice: str = "", argument: Any = None, rows: Collection[Any] = ()
    ) -> None:
        super().__init__(facts, advice, argument, rows)
        self.facts, self.advice, self.argument, self.rows = self.args

    def worded(self, own: Mapping[str, str]) -> str:
        """Return the message, with each ``{name}`` in the advice replaced by ``own[name]``.

        The command passes its flags as `own`. A name that it lacks is shown as in Python.
        """
        advice = ""
        for text, name, python_words, _ in Formatter().parse(self.advice):
            advice += text
            if name is not None:
                advice += own.get(name, python_words or f"`{name}`")
        return f"{self.facts} {advice}".strip()

    def within(self, place: str) -> Self:
        """Return the same message after `place`, such as the name of a file or a group."""
        return type(self)(place + self.facts, *self.args[1:])

    def __str__(self) -> str:
        return self.worded({})


class InputError(Message, ValueError):
    """Input that cannot be used."""


class NetSurvivalWarning(Message, UserWarning):
    """Base of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", NetSurvivalWarning)
    """


class RateTableWarning(NetSurvivalWarning):
    """A rate table was extended past its edge, or a gap in it was filled.

    Examples
    --------
    >>> issubclass(RateTableWarning, NetSurvivalWarning)
    True
    """


class EstimateWarning(NetSurvivalWarning):
    """An estimate ends early, is undefined, or rests on too little.

    Examples
    --------
    >>> issubclass(EstimateWarning, NetSurvivalWarning)
    True
    """


_collection: ContextVar[list[NetSurvivalWarning] | None] = ContextVar("warnings", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[NetSurvivalWarning]]:
    """Gather this thread's warnings in a list, instead of showing them.

    `warnings.catch_warnings` would take those of every other thread too.
    """
    gathered: list[NetSurvivalWarning] = []
    token = _collection.set(gathered)
    try:
        yield gathered
    finally:
        _collection.reset(token)


def warn(
    facts: str, category: type[NetSurvivalWarning] = NetSurvivalWarning, advice: str = ""
) -> None:
    """Warn from the first frame outside this package, unless within `collected_warnings`."""
    gathered = _collection.get()
    if gathered is not None:
        gathered.append(category(facts, advice))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(OUR_FILES):
        frame = frame.f_back
        level += 1
    warnings.warn(category(facts, advice), stacklevel=level)


def returning_errors(function: Callable[..., R]) -> Callable[..., R | ValueError]:
    """Wrap `function` to return its `ValueError`, so that one bad group stops no others."""

    def attempt(*arguments: Any) -> R | ValueError:
        try:
            return function(*arguments)
        except ValueError as error:
            return error

    return attempt


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Return the `items` separated by commas, and beyond the first `most` only their number."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def check_choice(value: Any, name: str, options: Collection[Any]) -> None:
    """Refuse the argument `name` unless its `value` is one of the `options`, and of its type."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise InputError(f"{name} must be one of {listing(options)}, not {value!r}.", argument=name)
