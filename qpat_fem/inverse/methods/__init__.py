"""The nonlinear method, those of Born and Rytov, and the explicit ones for clear media."""
