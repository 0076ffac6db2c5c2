"""Keyed random streams, quantile tables, and the kernels that join them."""

# Raise this whenever a change alters the draws of a job: stored runs then refuse to be extended.
SAMPLER_VERSION = 1
