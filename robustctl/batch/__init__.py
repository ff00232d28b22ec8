"""Many problems at once, in worker processes. Nothing here knows one method from another."""
