"""Numerical tools that know nothing of beams.

Arrays here keep their own axes first and end in `*lanes`: any number of axes of independent problems.
The innermost axis is the one that a CPU vectorises, so it must be the long one.
"""
