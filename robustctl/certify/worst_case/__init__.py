"""The figures of a worst case, the loops that they are about, and their checks."""
