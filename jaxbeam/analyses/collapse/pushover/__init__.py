"""A collapse on the path solver."""
