"""Monte Carlo against exact diagonalization on random models. docs/validation.md has the method."""
