"""The constants of the step control, each with its reason.

benchmarks/rules.py measures what is lost without each rule, and tests/solve/test_rules.py shows a case of it.
"""

STATE = 0.2
"""The bound on a step's error in a state, as a part of the tolerance."""

SIGNAL = 0.1
"""The same for a signal at the step's end."""

SIGNAL_INSIDE = 0.2
"""The same for a signal within the step."""

OF_FLOOR = 0.015
"""A signal's error may also be this part of its floor, or a signal that passes through zero would stop the run."""

MANY_STEPS = 60
"""In a ringing loop the errors add up. So the bounds shrink after this many steps."""

MAX_TIGHTENING = 30
"""They shrink by this factor at most."""

ONSET_GROWTH = 1.5
"""A state whose scale grows by this factor within a step is setting off from rest."""

LOOK_AHEAD = 0.01
"""Each state's scale is then at least this part of the move that it is heading for."""

DRIFT_WEIGHT = 1.0
"""The carried reference starts afresh at each step, so its error counts in full, and not by the estimate."""

DENSE_WEIGHT = 1.0
"""The weight of the dense output's error within a step."""

MISFIT_WEIGHT = 1.0
"""The weight of the error of the polynomial through a signal."""

STIFFNESS_DROP = 2.0
"""A state whose stiffness falls by this factor within a step, as when friction breaks away, has been held back."""

STIFFNESS_CHANGE = 1.001
"""A stiffness that changes by this factor within a step may change again after the last stage."""

LAST_STAGE_GAP = 0.1
"""It is then taken at the step's end, if the last stage misses the end by this part of the step's move."""

KINK_RATIO = 1.1
"""A step in which a state's stiffness changes by this factor crosses a kink."""

KINK_WEIGHT = 10.0
"""The weight of such a step's error."""

GRAZING_DEPTH = 1e-5
"""A hedged request that passes its limit by this part of it within a step rejects the step. One may rest there."""

RATE_JUMP_STEP = 1e-10
"""A step this short a part of the run may cross a jump in a rate."""

RATE_JUMP_RATIO = 1e3
"""It has crossed one if a state moves so many times more than its rate foretold."""

SIGNAL_JUMP_STEP = 1e-7
"""A step this short a part of the run may cross a jump in a signal."""

ROUNDING = 2e-15
"""The relative rounding error of a number. No step is shortened to chase it."""

INPUT_ROUNDING = 100
"""The factor by which the stages magnify the rounding of the input."""

REFERENCE_ROUNDING = 1.0
"""The weight of a reference's rounding, which is that of its largest values."""

CANCELLATION = 1e-9
"""A pivot that is this small a part of its terms has too few digits left."""
