"""Telling whether a function is the one of an earlier run, by its code and what it reads."""

import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any

from barycenter_jax.storage.fingerprints import fingerprint

_UNKNOWN = "unreadable"  # in place of a fingerprint


class Function:
    """The parts of a run's functions that a file is to keep."""

    def __init__(self, functions: Any) -> None:
        self.functions = functions
        self.parts = self.own = _fingerprints(functions)
        self.differs = False  # from the file's, whose parts then stay until `accept`

    def compare(self, stored: dict[str, str] | None) -> None:
        """Takes in the parts that a file has. One from before 0.6.0 has none."""
        if stored is not None:
            self.parts = stored
            self.differs = any(
                d == _UNKNOWN or d != self.own.get(n) for n, d in stored.items()
            )

    def accept(self) -> None:
        """Lets these functions stand for the file's."""
        if self.differs:
            self.parts, self.differs = self.own, False

    def forget_changes(self) -> bool:
        """Drops what calls have changed, such as their count, and says if there was any."""
        if self.differs:
            return False
        now, before = _fingerprints(self.functions), self.parts
        self.parts = {n: d for n, d in before.items() if d in (now.get(n), _UNKNOWN)}
        return self.parts != before


def _fingerprints(functions: Any) -> dict[str, str]:
    """One for each part of the functions, by name."""
    found = {}
    for name, part in _parts("", functions, set()):
        unreadable: list[str] = []
        digest = fingerprint(part, unreadable)
        found[name] = _UNKNOWN if unreadable else digest
    return found


def _parts(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The code and the data that a callable uses, with those of its module's functions."""
    if id(value) in seen or (inner := _inside(value)) is None:
        yield name, None if id(value) in seen else value
        return
    seen.add(id(value))
    for key, part in inner.items():
        yield from _parts(f"{name}/{key}", part, seen)


def _inside(value: Any) -> dict[Any, Any] | None:
    """What a callable is made of, or None for data."""
    if isinstance(value, tuple) and any(map(callable, value)):
        return dict(enumerate(value))
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, **value.keywords}
    if inspect.ismethod(value):
        return {"func": value.__func__, **getattr(value.__self__, "__dict__", {})}
    if inspect.isfunction(value):
        code = list(_code(value.__code__))
        read = {name: part for name, part in value.__globals__.items() if name in code}
        # A library's functions are left to their names, which the code has.
        own = {
            name: part
            for name, part in read.items()
            if not inspect.isfunction(part) or part.__module__ == value.__module__
        }
        defaults = value.__defaults__, value.__kwdefaults__
        return {
            "code": code,
            "defaults": defaults,
            **own,
            **inspect.getclosurevars(value).nonlocals,
        }
    if callable(value) and hasattr(value, "__wrapped__"):
        return {"func": value.__wrapped__}
    if inspect.ismethod(call := getattr(value, "__call__", None)):  # noqa: B004
        return _inside(call)
    return None


def _code(code: types.CodeType) -> Iterator[Any]:
    """The instructions, names and constants of the code, and of any code inside it."""
    yield from (code.co_code, *code.co_names)
    for constant in code.co_consts:
        yield from _code(constant) if inspect.iscode(constant) else [constant]
