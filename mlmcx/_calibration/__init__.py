"""Calibration on measurements: the data, their errors, and the posterior of the noise."""
