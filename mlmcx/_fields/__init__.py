"""Gaussian random fields, coupled across levels."""
