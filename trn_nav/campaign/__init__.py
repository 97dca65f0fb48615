"""Monte Carlo campaigns: many seeded flights through the estimator, scored against their truth."""
