"""Arc-length continuation, by predictor and corrector, through limit points and bifurcations."""
