"""JSON, CSV and text, rendered from a result."""
