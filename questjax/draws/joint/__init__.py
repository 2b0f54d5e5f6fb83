"""From draws of two or three coordinates to a density: check them, fit kernels, match the mass."""
