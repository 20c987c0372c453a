"""How probable the data are, given a prediction. Each likelihood whitens the residual."""
