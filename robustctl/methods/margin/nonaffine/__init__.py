"""Margins for multilinear, polynomial and rational dependence, by branch and bound."""
