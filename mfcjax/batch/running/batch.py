"""Solve any number of runs. Every analysis does it through a `Batch`, wherever that runs."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mfcjax.base.process import without_collecting
from mfcjax.batch.compiling.equations import Keys
from mfcjax.batch.compiling.kernel import AS_ASKED, SHORTER, Kernel, Request, make_kernel
from mfcjax.batch.running.local import here
from mfcjax.batch.running.solved import CHECK, Progress, Solved, Values
from mfcjax.scenario import Scenario
from mfcjax.solve.agreement import Check
from mfcjax.solve.options import Options
from mfcjax.solve.switches import check_differentiable


class Checks(NamedTuple):
    """Which `check` the runs get, and by how much their longest step is shortened."""

    check: Check = Check.none
    shorter: float = 1.0


class Site(Protocol):
    """Where batches run: on this machine's cores and devices, or on a cluster."""

    def prepare(self, batches: Sequence["Batch"]) -> None:
        """Get their kernels ready, and set their `backend` and `notes`."""
        ...

    def solve(self, batch: "Batch", values: Values, progress: Progress | None, stop: np.ndarray) -> Solved: ...

    def appetite(self) -> int:
        """How many large calls it takes at once to keep busy."""
        ...

    def block(self, batch: "Batch") -> int:
        """The fewest runs that a large call should have."""
        ...


@dataclasses.dataclass(eq=False)
class Batch:
    """Call it with parameter values. A run's result depends on its own values alone."""

    kernels: dict[str, Kernel]  # by controller
    defaults: dict[str, float]  # for each entry of a kernel's row
    site: Site
    grouped: bool = True  # whether runs are sorted by their cost; on a grid, neighbours are alike already
    checks: Checks = Checks()
    ready: Any = None  # the site's
    backend: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    @without_collecting()
    def of(
        cls,
        scenario: Scenario,
        controllers: Iterable[str],
        given: Collection[str],
        request: Request,
        options: Options,
        site: Site | None = None,
        keys: Keys | None = None,
    ) -> "Batch":
        """`given` names the parameters that will get values: they decide what the loop holds."""
        kernels, keys = {}, {} if keys is None else keys
        for controller in controllers:
            template = scenario.template(controller, given)
            if request.wrt:
                check_differentiable(scenario, template, request.wrt)
            kernels[controller] = make_kernel(scenario, controller, template, request, options, keys)
        defaults = {name: p.default for name, p in scenario.parameters.items()}
        return cls(
            kernels, defaults | {name: float(x) for name, x in options.numbers().items()} | AS_ASKED, site or here()
        )

    def under(self, checks: Checks) -> "Batch":
        prepare(self)
        return dataclasses.replace(self, checks=checks)

    def __call__(self, values: Values, progress: Progress | None = None, stop: np.ndarray | None = None) -> Solved:
        """Setting `stop[0]` from another thread ends the call with an `InterruptedError`."""
        prepare(self)
        values = {CHECK: self.checks.check, SHORTER: self.checks.shorter, **values}
        return self.site.solve(self, values, progress, np.zeros(1, np.uint8) if stop is None else stop)


def prepare(*batches: Batch) -> None:
    """Compile or load the kernels of these batches, several at a time. Calling a batch does it if need be."""
    waiting = [batch for batch in dict.fromkeys(batches) if batch.ready is None]
    for site in dict.fromkeys(batch.site for batch in waiting):
        site.prepare([batch for batch in waiting if batch.site is site])
