"""How figures and reports name the car's parameters."""

WORDS = {"mu": "friction μ", "mu_hat": "friction estimate", "inconsistency_kmh": "initial inconsistency"}
