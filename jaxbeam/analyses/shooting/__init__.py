"""Multiple shooting over the members of a plane frame, whichever theory they follow."""
