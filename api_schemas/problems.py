"""Errors as RFC 9457 problem documents."""

from http import HTTPStatus

from pydantic import BaseModel, ConfigDict, Field

from quantinfer.api_schemas.errors import InputError

MEDIA_TYPE = "application/problem+json"


class ProblemDocument(BaseModel):
    """Why a request was refused or a job failed. A `status` below 500 is for the user to fix."""

    # Its name in the OpenAPI document, from which clients are generated.
    model_config = ConfigDict(title="Problem")

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause and the remedy.")
    code: str = Field(description="Stable across releases.")
    field: str | None = Field(None, description="The spec field or parameter at fault.")

    @classmethod
    def of(cls, status: int, code: str, detail: str, field: str | None = None) -> "ProblemDocument":
        return cls(
            type=f"urn:quantinfer:problem:{code}",
            title=HTTPStatus(status).phrase,
            status=status,
            detail=_encodable(detail),
            code=code,
            field=field and _encodable(field),
        )

    @classmethod
    def of_input(cls, error: InputError) -> "ProblemDocument":
        return cls.of(422, error.code, error.message, error.field)


def _encodable(text: str) -> str:
    """Messages quote the user's text, which may hold characters that UTF-8 cannot."""
    return text.encode(errors="backslashreplace").decode()
