"""What gets measured: NumPyro distributions that NumPyro itself lacks."""
