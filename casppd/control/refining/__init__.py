"""Solving on meshes that are refined until the error is small."""
