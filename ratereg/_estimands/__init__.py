"""What is estimated: one short module for each estimand.

Designs, estimators and reports know nothing of these modules. See `base.Estimand`.
"""
