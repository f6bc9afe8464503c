"""The two-parameter item model, apart from any population: P(y = 1) = F(a·θ − d)."""
