"""The exact straight, uniform member of the direct stiffness method, in a plane and in space."""
