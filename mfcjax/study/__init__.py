"""A study, from its file to its folder. `api` has the functions that users call.

Reading: `study_file`, `toml_text`, `schema`, then the `*_table` and `*_tables` modules, which make the `plan`.
Running: `carry_out` with `compiling_ahead`, then `after_runs`, with `progress`. `identity` tells if it has run before.
Writing: `summary_records`, `output_folder`, `output_files`, `report_process` and its `neighbours`; and
`check_output` for `mfcjax check`.
"""
