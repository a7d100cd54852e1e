"""What `mfcjax check` prints."""

import math
from typing import Any

from mfcjax.scenario import Scenario
from mfcjax.systems.parameters import Parameter


def _entry(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_entry, value))
    if isinstance(value, float):
        return f"{value:.5g}"
    return f"{value:,}" if type(value) is int else str(value)


def parameters(scenario: Scenario) -> dict[str, str]:
    """Each parameter's default and range, in words."""

    def default(p: Parameter) -> str:
        if p.follows:
            return "derived unless given"
        return f"{p.default:g} {p.unit}".strip() if math.isfinite(p.default) else "none"

    return {"controller": ", ".join(scenario.controllers)} | {
        name: f"{default(p)} ({p.rule})" for name, p in scenario.parameters.items()
    }


def as_text(summary: dict[str, Any]) -> str:
    lines = []
    for key, value in summary.items():
        if isinstance(value, dict) and value:
            suffix = " values" if key == "sweep" else ""
            lines += [f"{key}:", *(f"  {name}: {_entry(item)}{suffix}" for name, item in value.items())]
        elif key == "notes":
            lines += value
        elif value and key != "warnings":
            lines.append(f"{key}: {_entry(value)}")
    return "\n".join(lines)
