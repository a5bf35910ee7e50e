"""What a tolerance means: the plan, the error estimate and the refinement of the basis."""
