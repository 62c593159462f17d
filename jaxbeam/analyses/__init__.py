"""The public analyses: from a model and its options to a result, or to an error that names the cause."""
