"""A controller of any fixed structure, tuned for its worst case and proven as it is returned."""
