"""The plane elastica that stretches but does not shear, solved by transfer functions (Ai and Murakami)."""
