"""Fully developed flow in a square duct."""
