"""A plant's parameters from a measured log, with their spread.

logs            the data, its pieces, and a log beside its simulation
replay          the plant driven by a log's inputs and logged signals
problem         what is to be fitted, and its residuals
search          their minimum
noise, spread   how far the answer may be off
fit             these steps in order
verdicts        whether to trust the answer, and the answer as arrays and findings
"""
