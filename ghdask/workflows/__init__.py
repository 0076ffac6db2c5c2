"""Whole jobs: these join the model, the engine and the input files."""
