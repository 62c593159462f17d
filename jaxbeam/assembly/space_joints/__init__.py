"""The joints of a space frame, through rotations of any size."""
