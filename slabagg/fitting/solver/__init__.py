"""The posterior mode of a linear model under learned prior variances, in passes over rows of any number and width."""
