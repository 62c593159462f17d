"""Shakedown, by Melan's theorem."""
