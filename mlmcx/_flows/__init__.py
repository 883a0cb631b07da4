"""The flows, each in one folder with its settings, mesh, quantities and solvers."""
