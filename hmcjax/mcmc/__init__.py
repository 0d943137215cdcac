"""Trans-dimensional MCMC for any model. It knows no physics."""
