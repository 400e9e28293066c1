"""One estimator for each common question. They arrange the parts, and hold no statistics."""
