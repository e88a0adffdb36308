"""Errors and warnings. They are data, so that each interface can word them its own way."""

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

OURS = str(Path(__file__).parents[1]), contextlib.__file__  # which wraps some of our functions


class Message(Exception):
    """What is wrong, where, and what to do about it.

    `facts` is shown as it is, so it may hold users' text. `advice` is our own: there ``{name}``
    stands for an option, and ``{name:words}`` for Python's words, which another interface replaces.
    `argument` names the argument or column at fault, and `rows` holds the rows' index labels.
    """

    def __init__(
        self, facts: str = "", advice: str = "", argument: Any = None, rows: Collection[Any] = ()
    ) -> None:
        super().__init__(facts, advice, argument, rows)
        self.facts, self.advice, self.argument, self.rows = self.args

    def worded(self, own: Mapping[str, str]) -> str:
        """The message, with an interface's `own` words for the names in the advice."""
        advice = "".join(
            text + ("" if name is None else own.get(name, words or f"`{name}`"))
            for text, name, words, _ in Formatter().parse(self.advice)
        )
        return f"{self.facts} {advice}".strip()

    def within(self, place: str) -> Self:
        """The same message, said of a file or a group."""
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


_said: ContextVar[list[NetSurvivalWarning] | None] = ContextVar("said", default=None)


@contextlib.contextmanager
def collected() -> Iterator[list[NetSurvivalWarning]]:
    """This thread's warnings as data. `catch_warnings` would take every other thread's too."""
    said: list[NetSurvivalWarning] = []
    token = _said.set(said)
    try:
        yield said
    finally:
        _said.reset(token)


def warn(
    facts: str, category: type[NetSurvivalWarning] = NetSurvivalWarning, advice: str = ""
) -> None:
    """Warn from the first frame outside this package, unless warnings are being `collected`."""
    if (said := _said.get()) is not None:
        said.append(category(facts, advice))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(facts, advice), stacklevel=level)


def attempted(function: Callable[..., R]) -> Callable[..., R | ValueError]:
    """`function`, giving back an error in the data as its result, so that other groups go on."""

    def attempt(*arguments: Any) -> R | ValueError:
        try:
            return function(*arguments)
        except ValueError as error:
            return error

    return attempt


def listing(items: Iterable[Any], most: int = 12) -> str:
    """A comma-separated list, cut short if it is long."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def choose(value: Any, name: str, options: Collection[Any]) -> None:
    """Raise unless `value` is one of `options`."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise InputError(f"{name} must be one of {listing(options)}, not {value!r}.", argument=name)
