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
#: With fewer expected hits than this, the shots may not show the spread of the draw: one draw in 150 has none.
MAY_BE_MISSED = 5
#: A global Clifford's values on a stabilizer state have about this kurtosis, however large the register.
CLIFFORD_KURTOSIS = 30
#: No term counts as more certain than this, which leaves room for an error in the calibration.
MOST_CERTAIN = 0.995

# Choosing a method

#: Duals must promise this share of the plain mean's error. Near a tie that one's error bar is better known.
DUALS_GAIN = 0.95
#: An error bar with so few degrees of freedom is the floor for shots that all agree, which nothing improves on.
DOF_AT_FLOOR = 3
#: A target is expanded in Paulis if at most this share of it is rarely hit (tests/estimators/test_automatic.py).
MOST_RARE_WEIGHT = 0.25
#: Per qubit, the mean square of the product of two independent shots in one setting, over that in two settings.
HAMMING_NOISE = 2.5 / 7
#: Terms that were not hit may bias a chosen matched mean by this share of the shadow's error, which leaves 94% covered.
MOST_OMITTED = 0.25

# Shots that are not independent

#: The chance that a test of a sound model or a steady state fails, over all its quantities. It is a convention.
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
#: A product with a larger error, relative to its range or its size, rests on a few terms whose scatter says little.
HOPELESS_ERROR = 0.5
#: A ratio is about normal if its denominator is this many error bars above 0 (tests/estimators/test_mitigation.py).
SURE_DENOMINATOR = 4
#: By convention, a value is clearly apart from a bound, a pole or another value from this many standard errors.
CLEAR = 3
#: A relative error below this range leaves a product's interval symmetric, and one above it is the shots' own noise.
SKEWED_ERRORS = 0.1, 0.2
#: An interval leans with this many sets of qubits, of those whose scale is known to within this share. On a product
#: state that takes the p3 test from 80% to 95% (tests/estimators/test_polynomials.py).
LEANING_SETS, MOST_LUCK = 3, 0.6
#: An error bar has missed the precision that was asked if it is this many times as large. Sound runs end below 1.07.
MISSED_PRECISION = 1.15

# Factorised estimates and extrapolation, all by convention

#: A distant correlation counts from this size.
DISTANT_CORRELATION = 0.1
#: The target's own factorised purity is 1 if the blocks hold it. Below this, the method is refused.
LEAST_HELD = 0.8
#: A Pauli with at least this value in the target hardly ever varies.
STEADY_VALUE = 0.95
#: An exponential is unsound if it multiplies the least noisy value by more than this.
MOST_GROWTH = 10
