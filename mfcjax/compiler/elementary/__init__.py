"""The elementary functions in float64, as arithmetic on nodes, so that they vectorise. Each is within 4 ulp."""

from collections.abc import Callable

from mfcjax.compiler.elementary import exponential, special, trigonometric
from mfcjax.compiler.graph import Node
from mfcjax.compiler.ops import Op

EXPANSIONS: dict[Op, Callable[..., Node]] = {
    Op.EXP: exponential.exp,
    Op.EXP2: exponential.exp2,
    Op.EXPM1: exponential.expm1,
    Op.LOG: exponential.log,
    Op.LOG1P: exponential.log1p,
    Op.LOGISTIC: exponential.logistic,
    Op.POW: exponential.power,
    Op.CBRT: exponential.cbrt,
    Op.SINH: exponential.sinh,
    Op.COSH: exponential.cosh,
    Op.TANH: exponential.tanh,
    Op.ASINH: exponential.asinh,
    Op.ACOSH: exponential.acosh,
    Op.ATANH: exponential.atanh,
    Op.SIN: trigonometric.sin,
    Op.COS: trigonometric.cos,
    Op.TAN: trigonometric.tan,
    Op.ASIN: trigonometric.asin,
    Op.ACOS: trigonometric.acos,
    Op.ATAN: trigonometric.atan,
    Op.ATAN2: trigonometric.atan2,
    Op.REM: special.remainder,
    Op.ERF: special.erf,
    Op.ERFC: special.erfc,
    Op.ERF_INV: special.erf_inv,
}
