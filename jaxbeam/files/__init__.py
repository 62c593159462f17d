"""Model files, and the tables of a sweep."""
