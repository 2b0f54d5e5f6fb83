"""From a density to its cells. Each kind of density keeps its own rules behind `Cells`."""
