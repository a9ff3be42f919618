"""The least-squares solution: models, normal equations, the factor, priors and errors."""
