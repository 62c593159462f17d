"""Incremental elastic-plastic analysis, for second-order theory, interaction with the axial force, and tapers."""
