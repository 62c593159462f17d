"""Influence lines, and trains of axles that move over them."""
