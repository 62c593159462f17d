"""The direct stiffness method, for frames of straight members."""
