"""The problem, its incidence operator, the utilities and the paper's objective."""
