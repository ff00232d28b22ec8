"""A module of plots per method, drawn without a display."""
