"""A deep ensemble of mixture density networks."""
