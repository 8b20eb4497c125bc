"""The thresholds by which records are fitted and flagged, each with its reason.

Those that depend on the detector are learnt by the build, and are in the bank's `Limits` and `Crowding`.
Sizes and tails are in units of the tallest modelled pulse, and times are in samples.
"""

# Samples are taken relative to one of their own, in 16-bit arithmetic, so that wrapping does no harm.
SAMPLE_RANGE = 65536.0
HALF_RANGE = 32768.0
TALL_PULSE = 20000  # a taller one is centred in the range, or it would wrap
ROOM_BELOW_RISE = 8192  # is left for a dip, where an onset is looked for
ROOM_BELOW_ONSET = 16384  # and for the fall of a tail, in a crowded record
LEVEL_SAMPLES = 6  # before a pulse, which give the level that it rises from

# The tangent steps. What is left after a step goes as its square: a few hundredths of the noise at most.
MAX_STEPS = 4  # a pulse needs two; pile-up may never settle, and is flagged anyway
SIZE_TOLERANCE = 5e-4
ARRIVAL_TOLERANCE = 4e-3

# From a place on the model to an energy.
ARRIVAL_SLACK = 0.1  # beyond the arrivals that the model saw, a pulse is mistimed
MISFIT_ARRIVAL_SLACK = 1.0  # whatever spoils a record also moves its arrival
MOST_RESIDUAL_CORRECTION = 2.5  # sigmas: it only takes out noise, so any more would be the model's error
LEAST_RELATIVE_SIZE = 0.05  # departures are divided by the size, but by no less than this

# Retiming a pulse whose trigger has moved.
MOST_RETIMING = 4
UNLIKE = 30.0  # in chi-squared: noise alone hardly gives this much
EDGE_SIGMA = 0.005  # the model fails quickly past the arrivals that it saw
RETIMING_MEMORY = 64  # records, of which at least...
RETIMINGS_OF_A_MOVE = 3  # ...so many lone ones are retimed, before pulses on tails are moved with them

# A misfit that a change of the amplifier's gain explains.
MOST_GAIN_ERROR = 0.1
GAIN_EXPLAINS = 0.7  # of the misfit's sum of squares

# Clipping. A record's samples are looked at only if its fit brings it near a limit.
FLAT_TOP_SAMPLES = 6  # saturation short of the 16-bit rails repeats one level exactly
RAIL_SAMPLES = 3  # in a row at a rail: a signed record may cross the middle of the range, but not rest there
NEAR_RAIL = 0.02  # of the peak: the model's error
NEAR_CEILING = 0.2  # of the peak: a clipped pulse is fitted too small
NEAR_RESIDUALS = 6.0  # times the residual, for the noise

# A flux slip is a jump of whole quanta between two samples. In quanta:
SLIP_MIN_JUMP = 0.8  # a little under one, since the pulse also moves between the samples
SLIP_TOLERANCE = 0.1  # from a whole number
SLIP_MAX_BEND = 0.25  # between the steps on either side, which are the pulse's own
# One on the rise shows only in that the record settles whole quanta from where it began.
SETTLED_SAMPLES = 8  # at the record's end
SETTLED_MAX_DRIFT = 0.02  # over those
SETTLED_MIN_JUMP = 0.5
SETTLED_TOLERANCE = 0.2  # wider, since some tail is left
FLAT_START = 0.1  # the greatest fall before the pulse that still shows where the record began

# A photon's second record.
DUPLICATE_MEMORY = 64  # records of each channel
DUPLICATE_FRAMES = 16  # any further off, and the record is flagged as mistimed
DUPLICATE_BLOCK_S = 0.25  # a longer step back in time is a new count of frames
SAME_ONSET = 0.5
SAME_SIGMAS = 6.0  # of energy
SAME_RESIDUAL = 0.3  # as a share
SAME_FRAME_EXACTNESS = 0.01  # times those two: at the same frame, the samples are the same

# Whether a record may lie on a tail.
TAIL_SIGMAS = 3.5  # of the pretrigger slope: above this, it does
QUIET_SIGMAS = 2.5  # and below this, it shows the true baseline
FAINT_MARGIN = 2.0  # the prior sigma of one that does not show, over what the tallest pulse would have left
BASELINE_MEMORY = 5  # quiet records: their median shrugs off a tail that passed for quiet

# A photon's heat, from its pulse's rise.
RESTED_FALLS = 6.0  # after these, a channel is near enough to its baseline
SATURATION_POWER = 8
HIDDEN_POWER = 3  # of the tail under it: baselines are foretold badly only after pulses on tall ones
HOTTEST = 1.5  # no TES rises further

# The first guess of a pulse on a tail.
LEAST_GUESSED_SIZE = 0.05
LEAST_GROWTH = 0.01  # of a tail, going back over the samples that its fall is measured on
GUESSES_AGREE = 0.6  # the tail by its fall, and by the remembered baseline, to within this share

# The fit on a tail. These are for size, arrival, tail, offset and swing.
MAX_WINDOW_STEPS = 6
WINDOW_TOLERANCE = (SIZE_TOLERANCE, ARRIVAL_TOLERANCE, 2e-3, float("inf"), 2e-3)
LONGEST_STEP = (0.3, 0.7, 0.2, float("inf"), 0.3)  # beyond these, the tangents are no guide
WEAKEST_PRIOR = (1e-3, 1e-3, 1e-3, 1e-12, 1e-3)  # weights, only so that absurd records have a solution

# Accepting that fit.
SHORT_WINDOW_SLACK = 0.4  # the rms of few samples scatters more
TAIL_OVERSHOOT = 1.05  # times the tallest tail that is modelled
TAIL_UNDERSHOOT = 0.1  # likewise, below zero
TAIL_SLACK_SIGMAS = 5.0
BASELINE_SIGMAS = 4.5  # from the remembered baseline: further off, it has jumped
LEAST_ROOM = 1e-4  # of the remembered baseline's variance, by which a fit can always move it
LINEAR_TAIL = 0.05  # below this, a tail falls with its time constant
SLOWEST_FALL = 0.8  # of that rate: a small tail falls at least this fast from the record's start
FALL_MARGIN = 2.0  # and may be fitted this much taller than that would leave it
SEEN_SIGMAS = 3.0  # a fitted tail that is this significant is in the event's grade
MOST_SHIFT_SIGMA = 5.0  # the error of what the bank learnt of a tail, in a lone pulse's sigmas
