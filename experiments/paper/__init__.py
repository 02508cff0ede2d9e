"""The figures and claims of Gursoy's paper, recomputed. See docs/paper.md."""
