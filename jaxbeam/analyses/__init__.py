"""A module or package for each verb, and the assembly and results that they share."""
