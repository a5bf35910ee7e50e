"""Independent solvers, which gave the reference values and are the speed peers."""
