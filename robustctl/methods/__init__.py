"""A package per method: its problem, its result, a solver and an independent check."""
