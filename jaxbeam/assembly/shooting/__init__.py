"""Multiple shooting with transfer functions, which is exact with one element a member."""
