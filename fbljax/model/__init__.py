"""The equations of the model: coding rate, service schemes and fading laws."""
