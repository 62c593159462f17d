"""Frames of thin-walled elements, for space models and for all stability under follower loads."""
