"""Where the unknowns live, and the priors on them."""
