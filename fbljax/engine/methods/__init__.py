"""The ways to take a mean over the fading. `choice.py` lists them, and `base.py` states their contract."""
