"""Cutting a graph into pieces, and grouping those that are alike."""
