"""Solve any number of runs. Every analysis does it through a `Batch`, wherever that runs."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from mfcjax.base.process import without_collecting
from mfcjax.batch.kernel import SHORTER, Request, default_row, make_kernel
from mfcjax.batch.keys import Keys, loop_key
from mfcjax.batch.local import this_machine
from mfcjax.batch.sites import CHECK, Progress, Site, Solved, Values, Workload
from mfcjax.scenario import Scenario
from mfcjax.solve.agreement import Check
from mfcjax.solve.options import Options


class Checks(NamedTuple):
    """Which `check` the runs get, and by how much their longest step is shortened."""

    check: Check = Check.none
    shorter: float = 1.0


@dataclasses.dataclass(eq=False, kw_only=True)
class Batch(Workload):
    """Call it with parameter values. A run's result depends on its own values alone."""

    site: Site
    checks: Checks = Checks()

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
        loops = [scenario.parametric(controller, given) for controller in controllers]
        kernels = {loop.name: make_kernel(loop, loop_key(loop, keys), request, options) for loop in loops}
        return cls(kernels, default_row(loops[0], options), site=site or this_machine())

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
