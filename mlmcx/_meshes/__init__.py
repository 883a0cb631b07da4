"""Meshes, and the transfer of fields between them."""
