"""Large displacements of plane frames, by multiple shooting with transfer functions."""
