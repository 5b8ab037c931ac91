"""What every part means by a clear difference, a real effect and a significant test."""

# One size is clearly larger than another, or safely clear of it, at this many times. Estimates of a cost or a variance
# from a few dozen rows seldom miss by more.
MARGIN = 2
# It is far larger, as a long record is than a first one, at this many times.
FAR = 10
# A variance or a cost has really risen if it has by this share. Less is the error that any model has.
LEAST_EFFECT = 0.2
# The chance that a test finds an effect of probing where there is none. That costs a little time, and missing an
# effect costs more.
FALSE_ALARM = 0.01
