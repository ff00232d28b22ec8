"""Loop shaping for plants with several inputs or outputs."""
