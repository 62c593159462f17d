"""The mechanics of one member."""
