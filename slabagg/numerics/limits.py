"""What doubles can hold and resolve, and when an iteration gives up. No value here was tuned on data."""

EPSILON = 2.0**-52  # twice the unit roundoff, which also covers the higher-order terms of every bound that uses it
RESOLUTION = 2.0**-46  # a sum that is under this share of its terms is within 128 roundings of zero
ARITHMETIC_ERROR = 1e-13  # of an entry of a Gram matrix or a factorization, as a share of the largest
SINGULAR = 1e-10  # a correlation matrix with a smaller eigenvalue is no use for solving
SAFE_EIGENVALUE = 1e-4  # of a correlation matrix: its Cholesky factor keeps twelve digits, and at the square, eight

TINY = 1e-300  # a floor that is no subnormal number, and more than a product loses by underflow
SHORTEST_NORM = 1e-140  # its square and its inverse square are normal numbers
NEGLIGIBLE = 1e-100  # changes no sum of ordinary terms, and products of three such are not the slow subnormal numbers

MOST_STEPS = 200  # of Newton's method or a fixed point. On separable rows they take θ through thirty powers of ten.
MOST_REFINEMENTS = 12  # of a solution or its coordinates, each of which gains several digits
