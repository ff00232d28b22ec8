"""Analysis of a given loop, or of one matrix, by the structured singular value."""
