"""The kinds of equation, and the self-consistent loop that solves them on one basis."""
