"""The constants that change an answer or a caveat, each with its evidence.

Sizes of work, which change only the time, stand beside their code. "The audit" is benchmarks/audit.
"""

# Which datasets are related

#: Minus the log chance below which equal content is no coincidence: in one place, and in any of a million.
EVIDENCE, EVIDENCE_ANYWHERE = 12, 30
#: Equal settings show a shared draw this many standard deviations above chance, which errs about once in a million.
SHARED_DRAW_SIGMAS = 6
#: Imported data are compared with this many others in part, and with all as a whole, so that time stays linear.
NEIGHBOURS_COMPARED = 8

# Too few hits

#: Student's t covers a mean of signs from about this many hits (tests/estimators/test_heavy_tails.py).
FEW_HITS = 10
#: From this many expected hits on its rarest Pauli, the audit finds a quantity covered without any allowance.
AMPLE_HITS = 30
#: Settings weigh about alike if their effective number is above this share of their number.
EVEN = 0.8
#: What a draw is known to lack counts as this many standard errors, so that a 95% interval reaches past it.
SHORTFALL_ERRORS = 1.5

# Choosing a method

#: Terms that were not hit may bias a chosen matched mean by this share of the shadow's error, which leaves 94% covered.
MOST_OMITTED = 0.25

# Shots that are not independent

#: The chance that a steady state is said to have changed between jobs, over all the quantities of one test.
FALSE_ALARM = 1e-3
#: The chance that settings are taken to disagree, for each degree of freedom and at most. With ten settings of a
#: basis, a level of 0.01 leaves 12% of intervals missing where the variance has doubled, and 0.1 leaves under 8%.
DISAGREEMENT_LEVEL, MOST_DISAGREEMENT_LEVEL = 0.01, 0.1
#: The chance that independent shots get an error bar from their order, and that they get a warning. Both are low,
#: so that the order of sound data hardly ever matters.
ORDER_LEVEL, DEPENDENCE_ALARM = 5e-3, 1e-4

# Intervals

#: A skewness g moves the end t = 2 of an interval by g (2t² + 1) / 6, which is this share of it for each unit of g.
LEAN = 0.75
#: A polynomial of range 1 with a larger error bar rests on a few products, whose scatter says little.
HOPELESS_ERROR = 0.5
#: A ratio is about normal if its denominator is this many error bars above 0 (tests/estimators/test_mitigation.py).
SURE_DENOMINATOR = 4
#: A value is out of its range, or too near a pole for first order, from this many standard errors.
CLEAR = 3
