"""The built-in solver for the duct."""
