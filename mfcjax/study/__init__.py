"""Studies: the study file, the Python calls that mean the same, the output folder and the report."""
