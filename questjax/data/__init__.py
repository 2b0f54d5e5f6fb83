"""Sources of data: the synthetic processes, the particle world and tables on disk."""
