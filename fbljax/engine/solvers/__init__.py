"""The searches on top of the means: power budgets, the best eps or rate, and delay targets."""
