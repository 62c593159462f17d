"""Iterations and searches on a frame's equations. They take a packed model, and report failure by a status."""
