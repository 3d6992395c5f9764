"""The constants of priors, fitted duals and fitted states that change an answer or a caveat."""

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
#: This part of the shots after a pilot keeps its first shares, in case the covariances mislead.
KEPT_SHARE = 0.05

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
