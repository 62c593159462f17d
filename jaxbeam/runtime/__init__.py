"""How a traced function runs: interpreted in NumPy at once, and compiled in the background once it proves hot.

`compiling.compiled` is the entry. It knows nothing of beams, and uses JAX's public interfaces only.
"""
