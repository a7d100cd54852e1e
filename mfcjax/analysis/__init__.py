"""What is made of many runs: tuned designs, robustness, and the theorems' bounds."""
