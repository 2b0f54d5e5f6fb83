"""What the scripts share: models and tables by name, baselines, and how a script ends."""
