"""Linear, second-order, buckling and vibration analyses of plane frames, by the exact beam-column."""
