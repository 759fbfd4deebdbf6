"""The typed parts of a result's `details`. Each is also the plain dict of its JSON."""

from collections import ChainMap
from operator import methodcaller
from typing import Any, ClassVar, Self, dataclass_transform, get_origin, get_type_hints

from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

# A number that is not finite is null in a result.
Number = float | None


@dataclass_transform(kw_only_default=True)
class Fields(dict[str, Any]):
    """A dict whose keys are typed attributes. A field with a default is left out while it is None.

    A pydantic model cannot be a dict, and programs pass details to `json.dumps` and to pandas.
    """

    _optional: ClassVar[frozenset[str]] = frozenset()
    # The fields that the class itself annotates, and whether it gives each a default.
    _declared: ClassVar[dict[str, bool]] = {}

    def __init_subclass__(cls) -> None:
        own = [name for name, hint in cls.__annotations__.items() if get_origin(hint) != ClassVar]
        cls._declared = {name: name in vars(cls) for name in own}
        each = ChainMap(*(vars(base).get("_declared", {}) for base in cls.__mro__))
        cls._optional = frozenset(name for name, has_default in each.items() if has_default)
        for name in own:
            setattr(cls, name, property(methodcaller("get", name)))

    def __init__(self, /, **fields: Any) -> None:
        absent = self._optional
        super().__init__({k: v for k, v in fields.items() if v is not None or k not in absent})

    @classmethod
    def names(cls) -> list[str]:
        return [name for name, hint in get_type_hints(cls).items() if get_origin(hint) != ClassVar]

    @classmethod
    def needs(cls, name: str) -> bool:
        return name not in cls._optional

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        fields = {
            name: core_schema.typed_dict_field(
                handler.generate_schema(hint), required=name not in cls._optional
            )
            for name, hint in get_type_hints(cls).items()
            if get_origin(hint) != ClassVar
        }
        schema = core_schema.typed_dict_schema(fields, extra_behavior="allow")
        return core_schema.no_info_wrap_validator_function(cls._validated, schema)

    @classmethod
    def _validated(cls, given: Any, validate: core_schema.ValidatorFunctionWrapHandler) -> Self:
        # In the given order, which is that of a table's columns.
        checked, fields = validate(given), cls()
        fields.update((name, checked[name]) for name in given)
        return fields


class Histogram(Fields):
    """The test statistic under resampling."""

    edges: list[float]
    counts: list[int]


class ClusterEstimate(Fields):
    """The estimate of a cluster, or of a treated cluster with a `control`, at one quantile."""

    cluster: str
    control: str | None = None
    treated: bool | None = None
    quantile: float | None
    estimate: Number


class ConstantEffect(Fields):
    """The effects, the same at all quantiles, that the test does not reject."""

    ci_lower: Number
    ci_upper: Number
    empty: bool


class Details(Fields):
    """What reports show of any method that has it. A method's own class adds the rest."""

    target: str | None = None
    draws: int | None = None
    smallest_p_value: float | None = None
    distribution: Histogram | None = None
    clusters: list[ClusterEstimate] | None = None
    constant_effect: ConstantEffect | None = None
    # With two-way clustering, the number of clusters in each dimension.
    two_way: dict[str, int] | None = None
    # Each term's coefficient when the same model is fitted by least squares.
    least_squares: dict[str, float] | None = None

    def facts(self) -> dict[str, str]:
        """Say how the test was made, for the head of a report."""
        return {"Draws": f"{self.draws:,}"} if self.draws else {}
