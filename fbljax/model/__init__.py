"""The equations of the model: codes, schemes, a block's service, fading laws, power policies and traffic."""
