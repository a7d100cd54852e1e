"""A sparse LU, its solution and a sparse product, as loops in LLVM IR. An entry is a vector, with a run in each lane.

A matrix is packed row by row, with room for the factors' fill. Its `table` holds where each of the n rows starts and
the last one ends, then where each has its diagonal, and then each entry's column, ascending within a row.
"""

import contextlib
import itertools
from collections.abc import Iterator


class _Routine:
    """A function of `%out`, two operands, the `%table` and `%n`."""

    def __init__(self, name: str, lanes: int, operands: str) -> None:
        self.vector, self._fma = f"<{lanes} x double>", f"@llvm.fmuladd.v{lanes}f64"
        self._numbers, self._block = itertools.count(), "entry"
        signature = f"ptr %out, {operands.format(vector=self.vector)}, ptr %table, i64 %n"
        self._lines = [f"define internal void @{name}({signature}) #0 {{\nentry:"]
        self._diagonals = self.put(f"getelementptr i64, ptr %table, i64 {self.plus('%n', 1)}")
        self._columns = self.put(f"getelementptr i64, ptr {self._diagonals}, i64 %n")

    def text(self) -> str:
        return "\n".join([*self._lines, "ret void\n}"])

    def put(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def plus(self, index: str, count: int) -> str:
        return self.put(f"add i64 {index}, {count}")

    def _looked_up(self, table: str, index: str) -> str:
        return self.put(f"load i64, ptr {self.put(f'getelementptr i64, ptr {table}, i64 {index}')}")

    def row(self, i: str) -> tuple[str, str, str]:
        """Where it starts, where its diagonal is, and where it has ended."""
        return (
            self._looked_up("%table", i),
            self._looked_up(self._diagonals, i),
            self._looked_up("%table", self.plus(i, 1)),
        )

    def column(self, place: str) -> str:
        return self._looked_up(self._columns, place)

    def at(self, array: str, index: str) -> str:
        return self.put(f"getelementptr {self.vector}, ptr {array}, i64 {index}")

    def load(self, array: str, index: str) -> str:
        return self.put(f"load {self.vector}, ptr {self.at(array, index)}, align 8")

    def store(self, array: str, index: str, value: str) -> None:
        self._lines.append(f"store {self.vector} {value}, ptr {self.at(array, index)}, align 8")

    def arithmetic(self, operation: str, *operands: str) -> str:
        return self.put(f"{operation} {self.vector} {', '.join(operands)}")

    def less_product(self, total: str, a: str, b: str) -> str:
        operands = ", ".join(f"{self.vector} {x}" for x in (self.arithmetic("fneg", a), b, total))
        return self.put(f"call {self.vector} {self._fma}({operands})")

    @contextlib.contextmanager
    def counting(self, first: str, end: str, step: int = 1, total: list[str] | None = None) -> Iterator[str]:
        """A loop that gives its index. The vector in `total` is carried through it, and the body may replace it."""
        number = next(self._numbers)
        head, body, after, index, carried = (
            f"{part}{number}" for part in ("head", "body", "after", "%index", "%total")
        )
        before, start, phis = self._block, total[0] if total else "zeroinitializer", len(self._lines) + 1
        self._lines += [f"br label %{head}\n{head}:", ""]
        self._lines.append(f"br i1 {self.put(f'icmp ne i64 {index}, {end}')}, label %{body}, label %{after}\n{body}:")
        self._block, total = body, total or [start]
        total[0] = carried
        yield index
        self._lines[phis] = (
            f"{index} = phi i64 [{first}, %{before}], [{self.plus(index, step)}, %{self._block}]\n"
            f"{carried} = phi {self.vector} [{start}, %{before}], [{total[0]}, %{self._block}]"
        )
        self._lines.append(f"br label %{head}\n{after}:")
        self._block, total[0] = after, carried

    def less_products(self, start: str, matrix: str, x: str, first: str, end: str, step: int = 1) -> str:
        """`start`, less a stretch of a row times `x`."""
        total = [start]
        with self.counting(first, end, step, total) as place:
            total[0] = self.less_product(total[0], self.load(matrix, place), self.load(x, self.column(place)))
        return total[0]


def _factors(lanes: int) -> str:
    """Of shift · I − matrix: L's multipliers, the pivots' reciprocals and U. `%out` has room for one more row."""
    code = _Routine("factors", lanes, "ptr %matrix, {vector} %shift")
    work = code.at("%out", code.row(code.plus("%n", -1))[2])
    with code.counting("0", "%n") as i:
        start, diagonal, end = code.row(i)
        with code.counting(start, end) as place:
            code.store(work, code.column(place), code.arithmetic("fneg", code.load("%matrix", place)))
        code.store(work, i, code.arithmetic("fadd", code.load(work, i), "%shift"))
        with code.counting(start, diagonal) as place:
            _, pivot, pivot_end = code.row(k := code.column(place))
            code.store(work, k, multiplier := code.arithmetic("fmul", code.load(work, k), code.load("%out", pivot)))
            with code.counting(code.plus(pivot, 1), pivot_end) as above:
                j = code.column(above)
                code.store(work, j, code.less_product(code.load(work, j), multiplier, code.load("%out", above)))
        code.store(work, i, code.arithmetic("fdiv", "splat (double 1.0)", code.load(work, i)))
        with code.counting(start, end) as place:
            code.store("%out", place, code.load(work, code.column(place)))
    return code.text()


def _solution(lanes: int) -> str:
    """Each row takes its newest unknown last, so that it need not wait for the row before."""
    code = _Routine("solution", lanes, "ptr %factors, ptr %b")
    with code.counting("0", "%n") as i:
        start, diagonal, _ = code.row(i)
        code.store("%out", i, code.less_products(code.load("%b", i), "%factors", "%out", start, diagonal))
    with code.counting(code.plus("%n", -1), "-1", -1) as i:
        _, diagonal, end = code.row(i)
        rest = code.less_products(code.load("%out", i), "%factors", "%out", code.plus(end, -1), diagonal, -1)
        code.store("%out", i, code.arithmetic("fmul", rest, code.load("%factors", diagonal)))
    return code.text()


def _product(lanes: int) -> str:
    code = _Routine("product", lanes, "ptr %matrix, ptr %x")
    with code.counting("0", "%n") as i:
        start, _, end = code.row(i)
        code.store(
            "%out", i, code.arithmetic("fneg", code.less_products("zeroinitializer", "%matrix", "%x", start, end))
        )
    return code.text()


ROUTINES = {"factors": _factors, "solution": _solution, "product": _product}
"""By name, the text of each for so many lanes. It needs `llvm.fmuladd` declared."""
