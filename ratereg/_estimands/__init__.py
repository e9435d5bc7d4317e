"""What is estimated: one module for each estimand. See `base` for the interface.

Outside this subpackage, only the public functions choose an estimand. Designs, estimators and
reports learn what they need from its requirements, its measure and its annotations.
"""

from .complier import FIRST_STAGE_F

# The statistics that every table accepts in stats=, whether or not one of its fits has them. The
# outcomes layout shows them only on request.
OPTIONAL_STATISTICS = (FIRST_STAGE_F,)
