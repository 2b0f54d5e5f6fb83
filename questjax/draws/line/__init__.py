"""From draws to a density: check them, sort them, count them in cells, and smooth the counts."""
