"""From a medium to the pressure of every image: the experiment, its mesh, and the Jacobian."""
