"""The built-in flow solver."""
