"""A function over many designs, chunk by chunk."""
