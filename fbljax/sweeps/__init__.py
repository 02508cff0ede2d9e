"""From axes to a plan of tiles, to a run, to a Dataset."""
