"""One step of RODAS4. The coefficients are those of Hairer and Wanner, Solving ODEs II, VI.4.

It is apart from `rodas4` because a sampled controller uses it too, and must not wait for the import of diffrax.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mfcjax.solve.linear import Solve, Vector
from mfcjax.systems.types import Scalar

GAMMA = 0.25
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932085, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _A5,
    (*_A5, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_D = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)


def cubic(theta: Any, y0: Any, y1: Any, d2: Any, d3: Any) -> Any:
    """The dense output, of order 3."""
    bulge = theta * (1 - theta)
    return y0 + theta * (y1 - y0) + bulge * d2 + (theta * bulge) * d3


class Step(NamedTuple):
    y0: Vector
    y1: Vector
    d2: Vector
    d3: Vector
    error: Vector
    points: list[Vector]  # the states at which the stages are evaluated, at the `NODES`

    def at(self, theta: Scalar) -> Vector:
        return cubic(theta, self.y0, self.y1, self.d2, self.d3)


def rosenbrock_step(
    f: Callable[[Scalar, Vector], Vector], t0: Scalar, h: Scalar, y0: Vector, df_dt: Vector, solve: Solve
) -> Step:
    """`solve` inverts W = I/(γh) − J."""
    stages: list[Vector] = []

    def mix(weights: Sequence[float]) -> Any:
        return sum(weight * stage for weight, stage in zip(weights, stages, strict=False))

    y, drift, points = y0, h * df_dt, []
    for a, c, node, d in zip(_A, _C, NODES, _D, strict=True):
        is_last = len(a) == len(_A) - 1  # its weights are those of the stage before, and a 1
        y = y + stages[-1] if is_last else y0 + mix(a)
        points.append(y)
        stages.append(solve(f(t0 + node * h, y) + (d * drift + mix(c) * (1 / h))))
    return Step(y0, y + stages[-1], mix(_DENSE[0]), mix(_DENSE[1]), stages[-1], points)
