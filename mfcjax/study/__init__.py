"""A study, from its file to its folder. `api` has the functions that users call.

- Reading: `source`, then `schema`. `subject`, `entries`, `measured`, `logs`, `grid` and `plot_table` check it.
- The kinds of `study`: `sweep`, `tuning` and `fit`. Each runs as a `job`, with `progress`.
- After a sweep's runs: `sensitivity`, `worst_case` and `theorems`; and `best` and `margins`, after a tuning too.
- Writing: `output_folder` and `output_files`.
"""
