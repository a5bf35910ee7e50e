"""What is computed from a solution: fields, norms, error estimates, bands and pictures."""
