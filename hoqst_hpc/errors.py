"""The package's errors and warnings, and the checks that word them."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable

# Messages that differ only in their numbers count as one.
NUMBER_IN_TEXT = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(?:e[-+]?\d+)?")


class HoqstError(Exception):
    """A failure whose message is complete without a traceback."""


class InputError(HoqstError, ValueError):
    """Input that cannot be used. `key` names the argument or the workflow key at fault."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message

    def under(self, prefix: str) -> "InputError":
        """Return the same error with its key nested under `prefix`."""
        if not self.key:
            return InputError(self.message, prefix)
        return InputError(self.message, prefix + ("" if self.key[0] == "[" else ".") + self.key)


class SolverError(HoqstError):
    """A solve that could not reach its tolerance, or was stopped by a check."""


class RunError(HoqstError):
    """A sweep that broke off; what was stored is kept."""


class HoqstWarning(UserWarning):
    """A result that exists but needs a second look."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a sentence naming the nearest known name, or else all of them."""
    options = sorted(known)
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Use one of: {', '.join(options)}." if options else "None is defined."


def checked_number(
    value: object,
    key: str,
    *,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise InputError(f"expected a real number, got {value!r}.", key)
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"expected a finite number, got {number}.", key)
    if minimum is not None and number < minimum:
        raise InputError(f"got {number:g}; use a value of at least {minimum:g}.", key)
    if above is not None and number <= above:
        raise InputError(f"got {number:g}; use a value above {above:g}.", key)
    if maximum is not None and number > maximum:
        raise InputError(f"got {number:g}; use a value of at most {maximum:g}.", key)
    return number


def checked_integer(value: object, key: str, *, minimum: int, maximum: int | None = None) -> int:
    """Return `value` as an int within the given bounds; 1e4 counts as whole."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        whole = int(value)
    else:
        number = checked_number(value, key)
        if not number.is_integer():
            raise InputError(f"expected a whole number, got {value!r}.", key)
        whole = int(number)
    if whole < minimum:
        raise InputError(f"got {whole}; use a whole number of at least {minimum}.", key)
    if maximum is not None and whole > maximum:
        raise InputError(f"got {whole:,}; the limit is {maximum:,}.", key)
    return whole


def checked_flag(value: object, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"expected true or false, got {value!r}.", key)
    return value
