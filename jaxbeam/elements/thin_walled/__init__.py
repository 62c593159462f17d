"""Aida and Iwasa's thin-walled member, with Legendre bubbles. In a plane model it only stretches and bends."""
