"""The Rayleigh-Ritz method, with hierarchical polynomials on thin-walled members (the p-version of finite elements)."""
