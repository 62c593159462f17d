"""First-order collapse and shakedown of space frames, whose hinges yield on a polytope in four stress resultants."""
