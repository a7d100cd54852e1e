"""How figures and reports name the car's parameters, metrics and signals. Their units are shown beside them."""

WORDS = {
    "mu": "friction μ",
    "mu_hat": "friction estimate",
    "inconsistency_kmh": "initial inconsistency",
    "steady_speed_kmh": "steady speed",
    "speed_error_kmh": "speed error",
    "wheel_speed_kmh": "wheel speed",
}
