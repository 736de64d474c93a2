"""The rows of the table through which kernels reach their arrays.

A row holds an array's address, its strides over batch and time in bytes, and whether anyone
wants it. A stride of zero makes one entry serve every series or step: an input is then shared,
a gradient is summed, and an output keeps only its last value.
"""

ADDRESS, BATCH_STRIDE, TIME_STRIDE, WANTED = range(4)

INPUTS = 11
MATRIX, INTERCEPT, NOISE, INITIAL_MEAN, INITIAL_COV, DESIGN, OFFSET, Y = range(8)
FIRST_SHAPE, SECOND_SHAPE, WEIGHT = range(8, INPUTS)
# A Gaussian has H in the place of a shape. The smoother has its evidence there, with DESIGN and Y.
OBSERVATION_COV = EVIDENCE = FIRST_SHAPE

SLOTS = INPUTS + 22
(
    MEAN,
    COV,
    PREDICTED_MEAN,
    PREDICTED_COV,
    LOG_LIKELIHOOD,
    STATUS,
    PULL,
    INFORMATION,
    TAPE,  # The mode's u, or each signal's `Tilted`; for a Gaussian the gain and a constant.
    FAILURE,
    SMOOTHED_MEAN,
    SMOOTHED_COV,
    LAG_COV,
    # The whole-path methods. From CROSS on, each thread has its own arrays.
    ROOT,
    POWER,
    SITES,
    CROSS,
    SEEN,
    NOTES,
    ROWS,
    KEPT_COLUMNS,
    KEPT_COV,
) = range(INPUTS, SLOTS)

# Columns of the table of formulas, which has a row for each signal. The first are the addresses of
# its compiled formulas. ASK_NODES and ASK_SLOPES take a BLOCK of signals at once, and ASK_SUMS,
# which only a log-concave density has, takes all of Hermite's nodes.
ASK_TERMS, ASK_CONSTANT, ASK_GUESS, ASK_NODES, ASK_SLOPES, ASK_SUMS = range(6)
TILTER, BLOCK_START, BLOCK_STOP, CONCAVE, REDESCENDING = range(6, 11)
FORMULA_COLUMNS, BLOCK, MOST_SHAPES = 11, 8, 16
# A compiled formula's terms go on with two derivatives: of its third, and of its information.
FOURTH, FISHER_SLOPE, TERMS = 5, 6, 7
# What the backward pass leaves for torch, for each signal: the signal, then cotangents. With
# moments it leaves LOCAL_VALUE, and after it the gradients of y and the shapes, less the constant.
LOCAL_SIGNAL, LOCAL_VALUE, LOCAL_SCORE, LOCAL_SECOND, LOCAL_THIRD, LOCAL_FISHER = range(6)
LOCALS = 6

# A signal's evidence is exp(SLOPE x - PRECISION x^2 / 2), with x the distance from CENTRE. The
# CAVITY is what all else says of it. For Laplace that holds the signal's own marginal.
CENTRE, SLOPE, PRECISION, CAVITY_MEAN, CAVITY_VARIANCE = range(5)
SITE_WIDTH = 5
# A tilter's answer goes on with the log normaliser, and the derivatives of PRECISION in the
# cavity's mean and variance. After those come its further arguments.
LOG_MASS, IN_MEAN, IN_VARIANCE = range(5, 8)
TILTED_WIDTH = 8
DEPTH, EXPONENT, MASS_GRAD, SLOPE_GRAD, PRECISION_GRAD, TILTER_WIDTH = range(8, 14)
NOTE_WIDTH = 9 + DEPTH + 1
