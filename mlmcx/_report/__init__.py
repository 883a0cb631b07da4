"""Summaries, plots, the live view and the report."""
