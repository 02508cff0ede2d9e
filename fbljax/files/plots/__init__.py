"""Pictures of sweeps and simulations."""
