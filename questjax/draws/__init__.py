"""All that starts from samples: their containers, density estimates, regions and summaries."""
