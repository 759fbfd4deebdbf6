"""Faults in what a user sent."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

# The command line imports this module before it needs pydantic.
if TYPE_CHECKING:
    from pydantic import ValidationError

_UNION_MEMBER = re.compile(r"\.(?:(?:float|int|str|bool)$|constrained-|list\[|dict\[|function-).*")
_WHOLE, _NUMBER = "write a whole number", "write a number, such as 0.5"
_WORDS = {
    **dict.fromkeys(("int_parsing", "int_from_float", "int_type"), _WHOLE),
    **dict.fromkeys(("float_parsing", "float_type", "finite_number"), _NUMBER),
    **dict.fromkeys(("bool_parsing", "bool_type"), "write true or false"),
    "missing": "this is required",
    "extra_forbidden": "there is no such option; check its spelling",
    "string_pattern_mismatch": "it must fit the pattern {pattern}",
    "string_type": "give one piece of text",
    "dict_type": "give names with their values",
    "list_type": "give a list",
    "literal_error": "choose {expected}",
    "greater_than": "must be above {gt:,.16g}",
    "greater_than_equal": "must be at least {ge:,.16g}",
    "less_than": "must be below {lt:,.16g}",
    "less_than_equal": "must be at most {le:,.16g}",
    "too_short": "give at least {min_length}",
    "too_long": "give at most {max_length}",
}


class InputError(ValueError):
    """A fault in the spec or the data, which the user can fix.

    `code` is stable, `message` names the cause and the remedy, and `field` is the spec field or
    reading option at fault, if there is one.
    """

    def __init__(self, code: str, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.field = field

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.message, self.field)


def in_words(fault: Mapping[str, Any]) -> str:
    """Reword one of pydantic's faults as what to do about it."""
    if words := _WORDS.get(fault["type"]):
        return words.format(**fault.get("ctx", {}))
    return str(fault["msg"]).removeprefix("Value error, ")


def as_typed(field: str) -> str:
    """Drop the member of a union from a field's path, as in null.float and null.list[float]."""
    return _UNION_MEMBER.sub("", field)


def first_fault(error: "ValidationError", code: str) -> InputError:
    """Turn the first fault of a failed validation into an `InputError`."""
    fault = error.errors()[0]
    field = ".".join(map(str, fault["loc"]))
    message = f"{as_typed(field)}: {in_words(fault)}" if field else in_words(fault)
    return InputError(code, message, field or None)
