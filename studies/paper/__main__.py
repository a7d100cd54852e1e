"""Reproduce the paper: its three simulation figures, and a table of its claims. Run by `make paper`."""

from pathlib import Path

import claims
import figures

out = Path("outputs/paper")
out.mkdir(parents=True, exist_ok=True)
for draw in (figures.benchmarks, figures.overtaking, figures.pi_comparison):
    print(f"Drawing {out / draw.__name__}.png", flush=True)
    draw().savefig(out / f"{draw.__name__}.png", dpi=160)

rows = [("The paper's claim", "What we find", "Holds?"), ("---",) * 3, *(claim() for claim in claims.ALL)]
table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
(out / "claims.md").write_text(table, encoding="utf-8")
print(f"\n{table}\nThe table is in {out / 'claims.md'}.")
