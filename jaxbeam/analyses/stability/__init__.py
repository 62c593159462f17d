"""The first loss of stability, by flutter or by divergence."""
