"""A strength for each order, by descent on a criterion or a loss."""
