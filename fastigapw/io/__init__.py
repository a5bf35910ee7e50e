"""Input files, structure files and checkpoints."""
