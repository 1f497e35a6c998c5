"""The loop that runs a method, with its results and checkpoints."""
