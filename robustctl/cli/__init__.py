"""Click commands, progress display and exit codes."""
