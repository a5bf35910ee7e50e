"""Free atoms."""
