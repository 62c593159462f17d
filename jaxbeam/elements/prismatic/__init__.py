"""The exact straight, uniform member of the direct stiffness method, and what a taper or a foundation adds to it."""
