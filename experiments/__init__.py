"""Studies built on the public interface of fbljax. Run one as `python -m experiments.NAME`."""
