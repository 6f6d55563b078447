"""Welfare against the baseline, in consumption equivalents: equation (13)."""

from typing import Any

from citysweep.model.protocol import Output, Outputs, Values

OUTPUTS = {"welfare": Output("Welfare change", units="%", compared=True)}


def consumption_equivalent(value: Any, baseline: Any, parameters: Values) -> Any:
    """The percentage of goods and housing that is worth as much as the change in value."""
    power = (1 - parameters["risk_aversion"]) * (1 - parameters["leisure_weight"])
    return 100 * ((value / baseline) ** (1 / power) - 1)


def compare(outputs: Outputs, baseline: Outputs, parameters: Values) -> dict[str, Any]:
    value, before = outputs["mean_value"], baseline["mean_value"]
    return {"welfare": consumption_equivalent(value, before, parameters)}
