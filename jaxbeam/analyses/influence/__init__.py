"""Influence lines, and the envelopes that they give under traffic."""
