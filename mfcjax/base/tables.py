"""The base of the study file's tables: pydantic models whose errors speak the user's language."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeAlias, TypeVar, get_args

import numpy as np
import pydantic

from mfcjax.base.errors import InputError, unknown

Number: TypeAlias = Annotated[float, pydantic.Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[Number, pydantic.Field(gt=0)]
Pair: TypeAlias = Annotated[list[Number], pydantic.Field(min_length=2, max_length=2)]

T = TypeVar("T")
OrByName: TypeAlias = Annotated[
    Annotated[T, pydantic.Tag("one")] | Annotated[dict[str, T], pydantic.Tag("by name")],
    pydantic.Discriminator(lambda given: "by name" if isinstance(given, Mapping) else "one"),
]
"""One value, or a table with one for each channel."""


def plain(value: Any) -> Any:
    """`value` as TOML would give it: tuples, ranges and arrays as lists, NumPy's numbers as Python's."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple) or (isinstance(value, range) and len(value) <= 10**7):
        return [plain(item) for item in value]
    if not hasattr(value, "__array__") or np.asanyarray(value).dtype.kind in "mM":  # times would become ticks
        return value
    return np.asanyarray(value).tolist()


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, arbitrary_types_allowed=True, defer_build=True
    )

    @classmethod
    def parse(cls, data: Any, place: str = "") -> Self:
        """Validate `data`. `place` says where in the study it stands."""
        try:
            return cls.model_validate(plain(data))
        except pydantic.ValidationError as error:
            problems = error.errors()
        # A misspelt key also shows as a missing one, and the misspelling says more.
        problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
        table, keys = cls, [place] if place else []
        for key in problem["loc"]:
            if table is None or key not in table.model_fields:
                if table and problem["type"] == "extra_forbidden":
                    raise unknown(f"key in {'.'.join(keys)}:" if keys else "key", key, table.model_fields)
                break
            annotation = table.model_fields[str(key)].annotation
            inner = (t for t in (annotation, *get_args(annotation)) if isinstance(t, type) and issubclass(t, Table))
            table, keys = next(inner, None), [*keys, str(key)]
        name = ".".join(keys) or "The study"
        if problem["type"] == "missing":
            raise InputError(f"{name} is missing. Add it.")
        rule = "should be a table" if problem["type"] in ("model_type", "dict_type") else problem["msg"]
        rule = rule.removeprefix("Input ").removeprefix("List ").removeprefix("String ").split(" after validation")[0]
        raise InputError(f"{name} {rule[0].lower()}{rule[1:]}, but is {str(problem['input'])[:200]!r}.")
