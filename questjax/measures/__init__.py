"""The measures of uncertainty, on top of the engine."""
