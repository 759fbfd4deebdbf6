"""The choices that make results into a paper's table or figure."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.specs.base import Options, Quantiles

Uncertainty = Literal["errors", "intervals", "bands", "none"]
Layout = Literal["across", "panels"]
Measure = Literal[
    "rate", "size_adjusted_rate", "bias", "rmse", "coverage", "width", "band_coverage"
]
_LISTED = BeforeValidator(lambda value: [value] if isinstance(value, str | float) else value)
_Names = Annotated[list[str], _LISTED]
_Levels = Annotated[
    list[Annotated[float, Field(gt=0, lt=1)]], Field(min_length=1, max_length=4), _LISTED
]


class Presentation(Options):
    """`labels` lie over those of the data file, and False leaves terms as formulas spell them."""

    # A run that shows no such table does not pay for the validator.
    model_config = ConfigDict(defer_build=True)

    terms: _Names = Field([])
    # The members of a result with several outcomes or subgroups, by default all.
    outcomes: _Names = Field([])
    subgroups: _Names = Field([])
    quantiles: Quantiles | None = None
    labels: dict[str, str] | Literal[False] = Field({})
    titles: _Names = Field([])
    # The panels of a study's table.
    measures: Annotated[list[Measure], _LISTED] = Field([])
    digits: int | None = Field(None, ge=0, le=15)
    stars: _Levels | bool = False
    uncertainty: Uncertainty | None = None
    layout: Layout | None = None
    caption: str = ""
    latex_label: str = Field("", pattern=r"^[A-Za-z0-9:._-]*$")
    warnings: bool = True
    least_squares: bool = True

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate({k: v for k, v in fields.items() if v is not None})
        except ValidationError as error:
            raise first_fault(error, "invalid_option") from None

    def titles_for(self, n_results: int) -> list[str]:
        if self.titles and len(self.titles) != n_results:
            message = f"Give one title for each of the {n_results} results, or none."
            raise InputError("invalid_option", message, "titles")
        return self.titles
