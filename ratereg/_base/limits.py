"""Numerical tolerances, and size limits that keep a request from exhausting the machine."""

MAX_COLUMNS = 5_000
MAX_LEVELS = 2_000
MAX_ARMS = 100
MAX_GROUPS = 1_000
# The number of rows times the number of covariate columns held in memory: 16 GB.
MAX_VALUES = 2_000_000_000
# The squares of larger numbers come too close to overflow.
MAX_MAGNITUDE = 1e100
MAX_ENUMERATION = 20_000_000
# A row whose leverage exceeds this is treated as fitted exactly.
LEVERAGE_ONE = 1 - 1e-8
