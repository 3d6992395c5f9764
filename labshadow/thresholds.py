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
#: Axes that differ by less are one axis, as files round their angles (tests/estimators/test_given_axes.py).
ROUNDED_AXIS = 1e-3
#: How often imported Haar rotations are taken as given axes, which costs them some methods and biases none.
NOT_HAAR = 1e-4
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

#: The chance that a test of a sound model, fit or steady state fails, over all its quantities. It is a convention.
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
#: An interval leans with this many single sets of qubits, each rescaled by at most this share. On a product
#: state that takes the p3 test from 80% to 95% (tests/estimators/test_polynomials.py).
LEANING_SETS, MOST_LUCK = 3, 0.6
#: An error bar has missed the precision that was asked if it is this many times as large. Sound runs end below 1.07.
MISSED_PRECISION = 1.15
#: A product's bias matters from this share of its error bar, at which a 95% interval covers 92%.
MOST_BIAS = 0.5
#: A user's function counts as linear if it is so to this share of its values, which allows for single precision.
LINEAR_ROUNDING = 1e-5

# Factorised estimates and extrapolation, all by convention

#: A distant correlation counts from this size.
DISTANT_CORRELATION = 0.1
#: The target's own factorised purity is 1 if the blocks hold it. Below this, the method is refused.
LEAST_HELD = 0.8
#: A Pauli with at least this value in the target hardly ever varies.
STEADY_VALUE = 0.95
#: Gate twirls for each basis: enough for the error bar to show their scatter. Where circuits are free there are more.
#: With a coherent error of 0.05 rad at fold 5, a twirl's scatter equals that of about 350 shots.
GATE_TWIRLS, MOST_GATE_TWIRLS, SHOTS_PER_TWIRL = 32, 256, 256
#: The same two numbers for readout twirls. With a crosstalk of 5%, a twirl's scatter equals that of about 60 shots.
READOUT_TWIRLS = 1024, 16
#: An exponential is unsound if it multiplies the least noisy value by more than this.
MOST_GROWTH = 10

# Reading observables

#: An imaginary part below this share of the largest coefficient is rounding, by convention.
IMAGINARY_ROUNDING = 1e-9

# Posteriors and the corrector

#: Chains have converged up to this R-hat, and from this many effective samples, by convention.
MAX_R_HAT, MIN_EFFECTIVE_SAMPLES = 1.05, 200.0
#: The chance of a false conflict for a state at the very edge of the prior. Inside, it is far smaller.
EDGE_LEVEL = 0.01
#: The level of the checks of a prior whose error is known less well, by convention.
STRICT_LEVEL = 1e-4
#: A conflict with the plain estimate allows for this many of the posterior's own error bars, by convention.
CONFLICT_SIGMAS = 4
#: The prior does the work if the data alone allow a value this many times further than the answer's interval does.
#: An interval that reaches further than this share of the range claims little, and is allowed twice that factor.
FAR_NARROWER, CONFIDENT_SHARE = 2.0, 0.1
#: With fewer expected hits than this, the data alone say nothing of a purity, by convention.
HOPELESS_HITS = 0.01
#: A density is piled up at a bound below this ratio of tails: a flat one gives 0.06, and one that vanishes there 0.24
#: or more. Its interval is then extended to the bound, by at most this share of the range.
PILED_UP, NEAR_BOUND = 0.15, 0.0025
#: The share of the prior's own simulations beyond each limit of a corrector's conflict statistic, by convention.
CHECK_TAIL = 5e-4
#: A readout rate may differ from a corrector's by this much, plus this many standard errors, by convention.
RATE_TOLERANCE, RATE_SIGMAS = 0.005, 4

# Fitted duals

#: With fewer sampling units than this, no duals are fitted, by convention.
LEAST_UNITS = 20
#: Each qubit of a fitted state is depolarised this much. It costs a few percent of variance, and it
#: tames the products of rare outcomes in several blocks, which no block's own state knows about.
SMOOTHING = 0.01
#: A term's values have at least the mean square 1 in every state, and about that which the fitted states
#: predict. Less than this share of either means that the outcomes which carry the term did not occur.
LEAST_SQUARE_SHARE = 0.2
#: How far one unexpected bit moves a shot's value, for duals that were sure of the other bit.
FLIPPED_BIT = 6.0
#: A sweep's gain counts from this many standard errors, since one lucky outcome gives about 1, plus this share.
SWEEP_SIGMAS, LEAST_SWEEP_GAIN = 1.5, 0.002
#: TN-ICE's ridges, each well above the rounding of its kind of environment.
EXACT_RIDGE, SAMPLED_RIDGE = 1e-10, 1e-5
#: The share of outcomes that TN-ICE's fitted state leaves to independent sites, so that none has zero likelihood.
UNEXPLAINED_SHARE = 1e-3

# Splitting coefficients

#: A basis borrows the covariances of all shots of the same pair as if they were this many of its own, by convention.
BORROWED_SHOTS = 100
#: Added to a term's variance: a constant, and this over its hits, so that few shots leave the matched mean.
SPLIT_RIDGE, SPLIT_RIDGE_HITS = 0.005, 10
#: A ghost term is allowed for so many shots. Where none helps, they then cost about 2% in variance.
SHOTS_PER_GHOST = 100
#: This part of the shots after a pilot keeps its first shares, in case the covariances mislead.
KEPT_SHARE = 0.05

# Detectors

#: How often each test of a calibration, for crosstalk and for faulty pulses, fails a sound apparatus. Up to nine jobs
#: of a run each count, which keeps its false alarms below 1%.
CALIBRATION_ALARM = 5e-4
#: A signal further than so many widths from both clouds is a stray: 4 in a million Gaussian IQ points are. A share
#: above the second number is pointed out, since it can move a Pauli by a typical error bar.
STRAY_WIDTHS, MANY_STRAYS = 5, 1e-3
#: How often loss or a selection that is independent of the basis is taken to depend on it, by convention.
SELECTION_ALARM = 1e-4

# Gate noise

#: The error of a two-qubit gate for which the backend reports none.
ASSUMED_GATE_ERROR = 0.01
#: Gate learning's shots for each of one point's own, and the part of them that measures the readout. With all of
#: them, six Ising steps on eight qubits had a quarter as much error from the model as from random Pauli shots.
LEARNING_SHARE, READOUT_SHARE = 0.3, 0.2
#: How often the checks of a sound model fail it, by convention.
GATE_MODEL_ALARM = 2e-3
#: Rounding an absorbed observable may add this part of the error that N shots give a plain ±1, which is 1/√N.
ROUNDING_SHARE = 0.3
#: An absorbed observable is refused if its norm grows by more than the first, or rounding errs by more than the second
#: part of it. Both are by convention.
MOST_AMPLIFIED, MOST_ROUNDING = 100, 0.1

# Fitted states

#: Fewer held-out units than the first cannot judge a model, and fewer Cliffords than the second roughly, by convention.
LEAST_HELD_OUT, ROUGH_SETTINGS = 10, 100
#: With fewer Pauli settings, shots are held out in place of whole settings, by convention.
MANY_SETTINGS = 200
#: On more qubits, a held-out fidelity may be the factorised one, by convention.
SHORT_CHAIN = 6
#: A fidelity that is clearly below this calls for an explanation, by convention.
GOOD_FIDELITY = 0.95
#: A model whose Paulis are this close is not disagreed with, however many shots there are, by convention.
MODEL_TOLERANCE = 0.05
#: Held-out shots confirm a model if they rule out a fidelity below the first. A larger error bar than the second
#: could confirm none.
CONFIRMED_FIDELITY, USEFUL_ERROR = 0.5, 0.25
#: A Schmidt weight that is only noise is some of these over the number of shots. Each is tried as a cut.
SCHMIDT_CUTS = 12, 40, 150
#: Log-likelihoods on few shots are noisy, so two networks differ only from this many standard errors.
LIKELIHOOD_MARGIN = 2.0
#: A network this far below its start in fidelity, both in training and in validation, has stalled, by convention.
STALLED = 0.02
#: Shadows that noise damps below the first are refused. A caveat follows if the strings left out of a network could
#: move its fidelity by more than the second. Both are by convention.
LEAST_SIGNAL, MOST_LEFT_OUT = 1e-4, 0.1
