"""A `Document`, and its rendering in each format. This subpackage knows no statistics."""
