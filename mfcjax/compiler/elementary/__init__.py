"""The elementary functions in float64, as arithmetic on nodes, so that they vectorise. Each is within 4 ulp."""

from collections.abc import Callable

from mfcjax.compiler.elementary import exponential, special, trigonometric
from mfcjax.compiler.graph import Node

EXPANSIONS: dict[str, Callable[..., Node]] = {
    "exp": exponential.exp,
    "exp2": exponential.exp2,
    "expm1": exponential.expm1,
    "log": exponential.log,
    "log1p": exponential.log1p,
    "logistic": exponential.logistic,
    "pow": exponential.power,
    "cbrt": exponential.cbrt,
    "sinh": exponential.sinh,
    "cosh": exponential.cosh,
    "tanh": exponential.tanh,
    "asinh": exponential.asinh,
    "acosh": exponential.acosh,
    "atanh": exponential.atanh,
    "sin": trigonometric.sin,
    "cos": trigonometric.cos,
    "tan": trigonometric.tan,
    "asin": trigonometric.asin,
    "acos": trigonometric.acos,
    "atan": trigonometric.atan,
    "atan2": trigonometric.atan2,
    "rem": special.remainder,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erf_inv,
}
