"""Collapse where the moments are not linear in the loads: second-order theory, axial interaction and tapers."""
