"""Forced motion: modal bases, harmonic response, response spectra and time histories."""
