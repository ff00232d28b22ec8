"""Low-order robust controllers from the loop alone: D-K iteration, then direct optimisation."""
