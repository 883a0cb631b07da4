"""Multilevel estimators as lazy reductions."""
