"""The Gibbs sampler of the climate model's zonal layer. Start with gibbs.py."""
