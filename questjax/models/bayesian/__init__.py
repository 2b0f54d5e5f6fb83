"""A Bayesian mixture of normals, sampled by NUTS or SVI."""
