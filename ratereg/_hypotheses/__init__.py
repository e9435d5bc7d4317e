"""Tests that span several fits: multiplicity, heterogeneity and joint balance."""
