"""From a NumPyro model and its draws to members, and to the volume of the posterior itself."""
