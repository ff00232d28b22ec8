"""Convex loop shaping from frequency samples (Galdos, Karimi and Longchamp)."""
