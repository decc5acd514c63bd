"""The parts of a linear task's YAML. Where a name stands for a number, it is a signal's."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from cbmpc_ros.config.section import Section


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number or a signal's name, not true or false")
    return value


Varying = Annotated[
    float | str, Field(union_mode="left_to_right"), BeforeValidator(_no_truth_value)
]


class Bound(Section):
    """`change` is the most by which an input may change in a step."""

    lower: Varying | None = None
    upper: Varying | None = None
    scale: float | None = None
    change: float | None = Field(None, gt=0)


class Inequality(Section):
    """Σ coefficient·name ≤ upper."""

    terms: dict[str, Varying] = Field(min_length=1)
    upper: Varying
    scale: float = 1.0
    terminal: bool = False


class Square(Section):
    """weight·(name − target)² + price·name."""

    weight: Varying = 0.0
    target: Varying = 0.0
    price: Varying = 0.0

    @model_validator(mode="after")
    def _counts(self) -> "Square":
        given = self.model_fields_set
        if not isinstance(self.weight, str) and self.weight < 0:
            raise ValueError("its 'weight' is negative; give 0 or more")
        if "weight" not in given and ("target" in given or "price" not in given):
            raise ValueError("the key 'weight' is missing; add it")
        return self


class Reward(Section):
    """Measured: Σ coefficient·name, where a coefficient may be uncertain."""

    stage: dict[str, Any] = Field({})
    terminal: dict[str, Any] = Field({})
    noise: float = 0.0


class Cost(Section):
    """`change` has the weight of each input's squared change."""

    stage: dict[str, Square] = Field({})
    terminal: dict[str, Square] = Field({})
    change: dict[str, Annotated[float, Field(ge=0)]] = Field({})


class Measurement(Section):
    """Σ coefficient·state, plus noise of this standard deviation."""

    terms: dict[str, float] | None = Field(None, min_length=1)
    noise: float = Field(gt=0)
