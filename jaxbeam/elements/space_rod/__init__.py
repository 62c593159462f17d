"""The geometrically exact rod in space."""
