"""The model protocol, shared numerics, and one folder for each built-in model."""
