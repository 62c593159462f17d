"""Load control: the incremental Newton-Raphson method, up to a given load."""
