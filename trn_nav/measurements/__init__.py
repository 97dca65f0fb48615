"""Measurement models, one file each: residual, Jacobian and noise, and the event that fuses them."""
