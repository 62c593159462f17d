"""Plastic collapse, hinge by hinge."""
