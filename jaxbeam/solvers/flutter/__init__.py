"""The dynamic criterion of stability: flutter and divergence."""
