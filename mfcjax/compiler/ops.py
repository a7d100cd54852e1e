"""The operations of a graph, and the details that some of them need besides their operands."""

import enum
from enum import auto
from typing import NamedTuple


class Op(enum.Enum):
    """Operands have one type, which is the result's, unless a comment says otherwise."""

    __hash__ = object.__hash__  # Enum's own is written in Python, and each node is hashed by its operation

    # Without operands
    CONSTANT = auto()
    TABLE = auto()  # constants in memory
    SHARED = auto()  # an array in memory that the caller gives
    INPUT = auto()
    VARIABLE = auto()  # nothing is known of it

    ADD = auto()
    SUB = auto()
    MUL = auto()
    ROUNDED_MUL = auto()  # a product that must not be fused with a sum
    DIV = auto()
    REM = auto()
    FMA = auto()  # a × b + c, rounded once
    NEG = auto()
    ABS = auto()
    MAX = auto()
    MIN = auto()
    SQRT = auto()
    FLOOR = auto()
    CEIL = auto()
    RINT = auto()
    COPYSIGN = auto()

    LT = auto()
    LE = auto()
    EQ = auto()
    NE = auto()
    AND = auto()
    OR = auto()
    XOR = auto()
    SHIFT_LEFT = auto()
    SHIFT_RIGHT = auto()
    CONVERT = auto()
    BITCAST = auto()

    # Elementary functions
    EXP = auto()
    EXP2 = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    LOGISTIC = auto()
    POW = auto()
    CBRT = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    ATAN2 = auto()
    ERF = auto()
    ERFC = auto()
    ERF_INV = auto()
    LIBRARY = auto()  # a function of the C library

    # Control
    SELECT = auto()  # (condition, then, otherwise)
    BRANCH = auto()  # the same, but what only `then` needs may be skipped
    ANY = auto()  # whether a flag holds in any lane
    CARRY = auto()  # (start): a loop's variable
    LOOP = auto()  # (condition): runs the loop
    FINAL = auto()  # (loop, carry): its last value
    COLLECTED = auto()  # (loop, value): a table of its value in each iteration

    # Memory
    LOAD = auto()  # (table, index)
    FETCH = auto()  # (version, index) of a buffer
    STORE = auto()  # (version, index, value, guard): the buffer's next version

    # A large matrix. All but the last are arrays in memory, and each has its own. See `emit/routines.py`
    PACKED = auto()  # (*entries)
    FACTORS = auto()  # (matrix, shift, table)
    SOLUTION = auto()  # (factors, vector, table)
    PRODUCT = auto()  # (matrix, vector, table)
    ENTRY = auto()  # (array)

    # Marks. Each has the value of its first operand, and says what the derivative is
    STOP_GRADIENT = auto()
    MOVES_LIKE = auto()  # (value, other): that of the other
    OPERANDS = auto()  # (0, guard, *inputs) of a call with a rule of its own
    CUSTOM = auto()  # (value, operands): by that rule

    UNSUPPORTED = auto()  # (variable, *all that it depends on)


COMMUTATIVE = frozenset({Op.ADD, Op.MUL, Op.ROUNDED_MUL, Op.AND, Op.OR, Op.XOR, Op.EQ, Op.NE})
COMPARISONS = frozenset({Op.LT, Op.LE, Op.EQ, Op.NE})
ROUNDINGS = frozenset({Op.FLOOR, Op.CEIL, Op.RINT, Op.REM})
CHOICES = frozenset({Op.SELECT, Op.BRANCH})
CASTS = frozenset({Op.CONVERT, Op.BITCAST})
TABLES = frozenset({Op.TABLE, Op.SHARED, Op.COLLECTED})
ARRAYS = frozenset({Op.PACKED, Op.FACTORS, Op.SOLUTION, Op.PRODUCT})
MARKS = frozenset({Op.STOP_GRADIENT, Op.MOVES_LIKE, Op.OPERANDS, Op.CUSTOM})
STATEFUL = frozenset({Op.CARRY, Op.LOOP, Op.FINAL, Op.COLLECTED, Op.STORE, Op.FETCH})
"""Their place in a program is fixed."""


class Shared(NamedTuple):
    """Which of the caller's arrays it is, and its number of entries."""

    number: int
    size: int


class Memory(NamedTuple):
    """Where a buffer lies. Each of its derivatives has a memory of its own, named by the `directions` taken."""

    number: int
    size: int
    directions: tuple[int, ...] = ()


class CallResult(NamedTuple):
    """An `output` of a call with a rule of its own. The translator keeps the rule, under the number of the `call`."""

    call: int
    output: int


class Obstacle(NamedTuple):
    """An operation that has no native form, and the user's line that it comes from."""

    operation: str
    place: str

    def __str__(self) -> str:
        return f"{self.operation} ({self.place})" if self.place else self.operation
