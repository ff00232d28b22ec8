"""Linear and uncertain models, expressions, norms, matrix equations and balancing."""
