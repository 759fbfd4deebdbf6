"""Faults in what a user sent."""

from typing import Any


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
