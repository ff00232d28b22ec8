"""Robust control design and analysis, with every answer checked.

The public Python surface is `__all__` below. Every submodule is internal.
"""

__all__ = ["__version__"]

__version__ = "0.1.0"
