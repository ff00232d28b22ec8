"""Section III of the paper: power-series laws for nonlinear plants, and their regions."""
