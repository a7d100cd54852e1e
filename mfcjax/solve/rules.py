"""The constants of the step control, each with its reason.

benchmarks/rules.py measures what is lost without each rule, and tests/solve/test_rules.py shows a case of it.
"""

STATE, SIGNAL, SIGNAL_INSIDE = 0.2, 0.1, 0.2
"""The bounds on a step's errors, as parts of the tolerance: in a state, in a signal at the end, and on the way."""

OF_FLOOR = 0.015
"""A signal's error may also be this part of its floor, or a signal that passes through zero would stop the run."""

MANY_STEPS, STRICTEST = 60, 30
"""In a ringing loop the errors add up. After the first number of steps the bounds shrink, down to the second part."""

HEADING, SETS_OFF = 0.01, 1.5
"""Where a state's scale grows by the second factor in a step, each gets this part of the move it is heading for."""

DRIFT = 1.0
"""The carried reference starts afresh at each step, so its error counts in full, and not by the estimate."""

EARLY, MISFIT = 1.0, 1.0
"""The weights of two errors within a step: the dense output's, and that of the polynomial through a signal."""

SOFTER = 2.0
"""A state whose stiffness falls by this factor within a step, as when friction breaks away, has been held back."""

BENT, UNSETTLED = 1.001, 0.1
"""Where a stiffness changes by the first factor and the last stage is this far from the end, the end's own is taken."""

KINKED, AT_KINKS = 1.1, 10.0
"""A step in which a state's stiffness changes by the first factor crosses a kink. Its error counts by the second."""

GRAZES = 1e-5
"""A hedged request that passes its limit by this part of it within a step rejects the step. One may rest there."""

INSTANT, SUDDEN = 1e-10, 1e3
"""A step this short a part of the run may cross a jump that moves a state so many times more than its rate foretold."""

MOMENT = 1e-7
"""A step this short a part of the run may cross a jump in a signal."""

ROUNDING, IN_STAGES, REACH = 2e-15, 100, 1.0
"""No step is shortened to chase rounding. The stages magnify the input's, and a reference has that of its reach."""

CANCELLATION = 1e-9
"""A pivot that is this small a part of its terms has too few digits left."""
