"""A designed controller as data files and as source code."""
