"""Searches and proofs for the worst case of a loop over its uncertainty."""
