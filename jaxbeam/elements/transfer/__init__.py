"""The bare transfer function of a chain of spans, in a plane and in space."""
