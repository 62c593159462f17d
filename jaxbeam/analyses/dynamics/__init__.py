"""`harmonic`, `response_spectrum` and `time_history`."""
