"""The rows of the table through which kernels reach their arrays.

A row holds an array's address, its strides over batch and time in bytes, and whether anyone
wants it. A stride of zero makes one entry serve every series or step: an input is then shared,
a gradient is summed, and an output keeps only its last value.
"""

ADDRESS, BATCH_STRIDE, TIME_STRIDE, WANTED = range(4)

INPUTS = 11
# For a Gaussian, A is H. For the smoother, DESIGN, A and Y hold the evidence.
MATRIX, INTERCEPT, NOISE, INITIAL_MEAN, INITIAL_COV, DESIGN, OFFSET, Y, A, B, WEIGHT = range(INPUTS)

SLOTS = INPUTS + 13
(
    MEAN,
    COV,
    PREDICTED_MEAN,
    PREDICTED_COV,
    LOG_LIKELIHOOD,
    STATUS,
    PULL,
    INFORMATION,
    TAPE,  # The mode's u; for a Gaussian the gain, then the constant of the log density.
    FAILURE,
    SMOOTHED_MEAN,
    SMOOTHED_COV,
    LAG_COV,
) = range(INPUTS, SLOTS)

# Columns of the table of formulas, which has a row for each signal.
FUNCTION, BLOCK_START, BLOCK_STOP = range(3)
# What a compiled formula is asked for.
ASK_TERMS, ASK_CONSTANT, ASK_GUESS = range(3)
# What the backward pass leaves for torch, for each signal: the signal, then cotangents.
LOCAL_SIGNAL, LOCAL_VALUE, LOCAL_SCORE, LOCAL_SECOND, LOCAL_THIRD, LOCAL_FISHER = range(6)
LOCALS = 6
