"""Plastic hinges: limit analysis and shakedown."""
