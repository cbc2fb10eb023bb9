"""Many fits: members of one cell's ensemble, and batches of cells."""
