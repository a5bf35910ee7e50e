"""The blocks of H and M, and the integrals of the external potential."""
