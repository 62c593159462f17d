"""Plastic hinges as the events of the path solver, in any theory of a plane frame."""
