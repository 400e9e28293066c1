"""How rows were sampled and adjusted: clusters, weights and covariates."""
