"""A plant's parameters from a measured log, with their spread.

`logs` holds the data, `replay` drives the plant with it, and `problem` makes residuals of that. `search` minimises
them, `noise` and `spread` say how far the answer may be off, and `fit` takes these steps in order. `verdicts` judges
the answer by its `comparison` with each log.
"""
