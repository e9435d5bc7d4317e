"""Parse a formula into factors, and evaluate those factors as pandas would."""
