"""What the user describes, its checks, and its packing into arrays."""
