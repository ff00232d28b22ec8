"""Redesign of a controller for the largest stability margin."""
