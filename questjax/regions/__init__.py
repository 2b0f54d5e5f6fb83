"""The engine: nodes for a density, then its thresholds, volumes, intervals and modes."""
