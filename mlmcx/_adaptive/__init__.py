"""Choosing sample counts and levels for a tolerance or a budget."""
