"""Find the complete rows, plan the covariate columns, and build the arrays."""
