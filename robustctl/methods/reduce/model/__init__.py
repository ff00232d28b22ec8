"""A model reduced by itself, with no loop round it."""
