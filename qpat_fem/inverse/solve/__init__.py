"""Minimise the negative logarithm of the posterior, for given values of the uncertain inputs."""
