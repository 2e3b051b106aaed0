"""The constants that change an answer or a cost.

A constant that several rules use has one reason that holds for them all. To judge a change to one, run
tests/benchmarks/test_families.py. tests/benchmarks/test_rules.py shows what each optional rule is worth.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # How many samples show what

    # An event that is expected this many times is seen at least once in 95% of samples (the rule of three).
    rule_of_three: int = 3
    # A count of this many events is known to about 30%.
    few_events: int = 10
    # This many samples give a variance to about 25%.
    rough_variance_samples: int = 30
    # This many samples show an event of 1%, by the rule of three.
    enough_to_look: int = 300

    # Allowances for what a column has not seen

    # A 95% interval for a count near zero needs this many extra samples (Agresti and Coull 1998).
    extra_samples: int = 2
    # Evidence of jumps comes from at most this many of a column's first samples. A longer column shows its own jumps.
    evidence_samples: int = 2048
    # Fewer samples than this show nothing of a distribution's shape.
    least_evidence: int = 8
    # A gap between sorted values is a jump if it is this many times what the next gaps predict.
    jump_ratio: float = 30.0
    # The gaps that predict it. In an exponential tail, a false jump then has a chance of (1 + 30/16)^-16 = 5e-8.
    compared_gaps: int = 16
    # Rounded values have many small gaps, so a jump counts as at most this many times its gap.
    most_gaps_in_a_jump: float = 3.0
    # A jump below this share of the standard deviation hardly changes the quantiles.
    large_jump: float = 0.2
    # Times (kurtosis - 3) / n, this is added to one over the degrees of freedom. It was set on lognormal outputs.
    skew_factor: float = 4.0
    # A variance's interval reaches up by its half-width over 1 less its relative error, which is capped at this.
    most_relative_error: float = 0.9

    # Weighted samples

    # The centre of a weighted mean comes from this many samples, which give it to 3% of their spread.
    centring_samples: int = 1024
    # A quantile's error is the largest of those of the levels that are exceeded these times as often. It was set on the
    # 10,000-year level of a lognormal output.
    commoner_levels: tuple[int, ...] = (1, 2, 4)
    # The shares of the samples that count as near a proposal's limit. The least that shows a few exceedances is used.
    near_limit_shares: tuple[float, ...] = (0.1, 0.35, 0.7)
    # Exceedances are taken to go on past a limit if this share of them is among its nearest samples.
    clustered_share: float = 0.7
    # A chance is flagged as biased if this share of it may lie beyond the proposals' limits.
    doubtful_share: float = 0.1
    # With more probability than this beyond those limits, no standard deviation is given.
    most_left_out: float = 0.01
    # Reweighting is refused if the new inputs put more probability than this beyond all samples, on one side.
    most_reweighted_beyond: float = 0.05
    # Sound proposals are blamed for missing a way of failing with at most this chance.
    false_alarm: float = 0.01

    # Levels and cheap models

    # Shock-capturing schemes converge at order 0.5 to 2, so a fit to a few noisy steps is kept near that.
    convergence_rates: tuple[float, float] = (0.5, 3.0)
    # Below this correlation, the difference of two columns varies more than either of them.
    least_correlation: float = 0.5
    # Two estimates of one thing that are this many errors apart are no accident, even among 20,000 outputs.
    inconsistent_errors: float = 6.0
    # For an exceedance, a control that does not seem to pay is followed all the same, for this share of the cost.
    trial_share: float = 0.05
    # Where there are many choices, only this many of the hardest outputs decide, which keeps a round quick.
    deciding_outputs: int = 8
    # An MLBLUE group of k fidelities starts with k and this many samples.
    spare_group_samples: int = 12
    # A new group that would take less than this share of the cost is not worth its own pilot.
    least_group_share: float = 0.005
    # Every part of a pilot stream is tried as a group if it has at most this many fidelities, which have 126 parts.
    most_fidelities_in_all_parts: int = 7
    # `auto` changes only for a forecast that is this many times cheaper. A pilot's forecasts are about that noisy.
    clear_lead: float = 1.1

    # Rounds

    # The pilot's samples at the coarsest level. They halve from level to level, down to `few_events`. A pilot of 50 on
    # every level cost 3.6 times the optimum where the finest level needed 3 samples, and this one 1.4 times.
    pilot: int = 64
    # The finest level's pilot is cut to this many core-seconds.
    pilot_seconds: float = 3600.0
    # It is not cut below this many runs. With 12, intervals on Park's function hold as well as with 64.
    least_expensive_pilot: int = 12
    # The share of a budget, or of the cost so far, that a first look may take. The rest is spent on what it shows.
    first_look_share: float = 0.3
    # The share of the cost that goes on looking for what the pilot missed. Smooth problems then cost under 10% more.
    looking_share: float = 0.07
    # A column that has this share of the samples that looking asks for is not worth another round.
    near_enough: float = 0.75
    # No column grows by more than this factor in a round, so that one noisy variance cannot order a year of core-time.
    growth: int = 4
    # Each round aims at this share of the target's variance. Aiming at all of it would miss half of the time.
    aim: float = 0.98
    # A round spends at most this share of what is left of a budget, so that the next can correct its allocation.
    budget_step: float = 0.7
    # An exceedance is given up after this many runs of a cheap model without one: plain sampling would need millions.
    hopeless_runs: int = 100_000

    # Warnings

    # Above this kurtosis, a few samples may carry a variance. It was set on lognormal and Pareto outputs.
    heavy_kurtosis: float = 15.0
    # Such a variance is doubted if it rests on fewer large samples than this.
    few_large_samples: float = 5.0

    # Fields

    # The least and the most cells on which a field's weights and lengths are chosen. Its error comes from all cells.
    sampled_cells: tuple[int, int] = (32, 1024)
    # They are taken from one tile in this many.
    tiles_for_each_sampled: int = 8

    # The emulator

    # It learns from at most this many runs of a fidelity, since its time goes as their cube.
    most_training_runs: int = 400
    # Its hyperparameters are fitted on at most this many of them.
    most_fitting_runs: int = 160
    # It follows at most this many inputs.
    most_emulated_inputs: int = 24
    # Up to this many scalar outputs get a process each. More share one.
    most_separate_processes: int = 6
    # Whatever is learnt from many outputs or cells is learnt from at most this many of them, evenly chosen.
    most_learnt_cells: int = 400
    # The spread of the prior on the logarithm of a length scale. It keeps ten runs from fixing many length scales.
    length_scale_prior: float = 2.0
    # The error far from all runs is scaled on this many isolated ones: both ends of the few inputs that matter.
    isolated_runs: int = 6
    # It is fitted to no fewer runs than this, which is what a budget of 20 gives its pilot.
    least_training_runs: int = 6
    # An emulator's errors have heavy tails, so an interval needs this many fresh runs. It was set on Park's function
    # and the borehole.
    least_fresh_runs: int = 20
    # Far quantiles allow for this many of the emulator's own standard deviations. It was set on five outputs of normal
    # inputs: a lognormal, a product, and those with a floor, a kink and a small jump.
    emulator_deviations: float = 3.0
    # Its error variance falls as the training runs to the minus a power between these.
    learning_rates: tuple[float, float] = (0.3, 2.0)
    # A chosen training run is worth this many random ones, as found on Park's function and the Piave's volume.
    chosen_run_worth: int = 2
    # The Sobol points for its mean: the least, the number for each fresh run, and the most.
    emulator_points: tuple[int, int, int] = (2**13, 64, 2**17)
    # The same for a map, where each point is a whole map.
    emulator_points_for_maps: tuple[int, int, int] = (2**11, 16, 2**16)
    # The error of its mean may take this share of the target's variance, and its fitting this share of the cost.
    negligible_share: float = 0.03
    # Fitting one process takes about this many core-seconds.
    fitting_seconds: float = 0.2
    # It is trained again only on at least this many times the runs.
    more_training: float = 1.25
    # A new stage must be forecast to cost less than this share of going on as before, since its forecast is rough.
    clear_gain: float = 0.75
    # Runs that pay only if the emulator improves with them may cost this share of the campaign without it.
    gamble_share: float = 0.15

    # Exploring. These were set on tests/known/hard.py and the even draws of tests/known/generator.py.

    # In a corner, each input is this many standard deviations high or low. Two causes that far out have a chance of
    # 0.05% together.
    corner_score: float = 2.0
    # One input of each corner is this far out, which it is once in 1,000 samples.
    end_score: float = 3.1
    # With few inputs, further runs between the corners make up this many.
    least_corners: int = 16
    # Imported runs have explored an input's end if they come within this many of its standard deviations.
    near_an_end: float = 0.25
    # A corner is a surprise if its value lies this many standard deviations out. A plane's lie at about 2.
    surprising_deviations: float = 6.0
    # An emulator is probed on the way to this many corners, which are the most surprising.
    probed_corners: int = 2
    # The probes lie at these shares of the way from the inputs' medians.
    probe_shares: tuple[float, ...] = (0.75, 0.5)
    # One that would lie within this many standard deviations of a training run is moved about as far at random.
    probe_step: float = 0.5
    # A probe's error that is less than this share of the rise towards it counts for less, down to half. At a breach it
    # was at least a quarter, and on manning2 a twentieth.
    smooth_error_share: float = 0.15
    # The fresh runs' variance is taken as at least this share of that of random training runs, when each is left out.
    # Without it, river8 held in 89% of seeds, and with all of it, its intervals were 2.4 times as wide as was needed.
    left_out_share: float = 0.4
    # With probes, an interval has at least this many degrees of freedom. With 2, those of manning2 were 2.5 times as
    # wide as they needed to be, and with 8, those of river8 held in 91% of seeds.
    least_probed_freedom: float = 5.0

    # The search on an emulator. These were set on four_branch, linear10, tests/known/hard.py and the even draws of
    # tests/known/rare.py.

    # Runs that explore: this many, and this many more for each input, up to the last.
    exploring_runs: tuple[int, int, int] = (20, 5, 120)
    # The same for each batch that follows.
    batch_runs: tuple[int, int, int] = (16, 3, 64)
    # This share of a batch goes on exploring, where the emulator expects no failure.
    exploring_share: float = 0.25
    # Each input is explored to this many standard deviations: at least, while the chance is unknown, and at most.
    exploring_reach: tuple[float, float, float] = (3.0, 4.5, 5.5)
    # Batches: the least, the most while nothing new turns up, and the most of all.
    batches: tuple[int, int, int] = (2, 3, 7)
    # The search has settled if its last batch changed each chance by less than the first factor. A change by more than
    # the second may be a new way of failing.
    settled_factors: tuple[float, float] = (1.2, 2.0)
    # A cheap model runs on this many times the samples, if that costs at most `first_look_share` as much.
    cheap_runs_for_each: int = 3
    # A margin is fitted as the highest of at most this many planes.
    most_planes: int = 10
    # A proposal aims at up to this many places.
    most_ways: int = 16
    # A failure is lone if it lies less than this share of the way to every known one, and has few runs near it.
    lone_share: float = 0.85
    # The runs that follow it up lie about that share of its scores, with this standard deviation.
    lone_spread: float = 0.7
    # A way's variance in a direction is at least the first of these. Between the second and 1 it is taken as 1, since
    # it may be as low by chance, and too narrow a proposal has heavy weights.
    shape_variances: tuple[float, float] = (0.01, 0.5)
    # A failure is plausible within this many of the emulator's standard deviations.
    plausible_deviations: float = 2.0
    # The emulator's error is taken to be at least this share of its runs' spread.
    least_latent_error: float = 0.03
    # The chance that is allowed for its being wrong where it is sure of a failure.
    doubt_of_failure: float = 0.05
    # A way of failing is dropped below this share of the error.
    least_way_share: float = 0.003
    # The first fresh runs under its proposal.
    first_runs_emulated: int = 56

    # Learnt proposals. These were set on four_branch, linear10 and the even draws of tests/known/rare.py.

    # The pilot that picks the model to search on.
    search_pilot: int = 16
    # A cheap model is searched on if its rank correlation with the high-fidelity one is at least this.
    least_search_correlation: float = 0.6
    # Each step of the cross-entropy method aims at what this share of the last step's runs exceeded, as is usual.
    elite_share: float = 0.1
    # Runs in a step: at least `enough_to_look`, and this many for each input.
    step_runs_for_each_input: int = 60
    # A cheap model's step may cost as much as this many high-fidelity runs, up to `evidence_samples` runs.
    step_cost: int = 12
    # The most steps of a search.
    most_steps: int = 12
    # The most checks on the high-fidelity model, and the most proposals that are sampled from.
    most_checks: int = 3
    # The first high-fidelity runs under a final proposal, where no cheap model is a control.
    first_runs_alone: int = 200
    # A proposal's share of the inputs' own distribution, which bounds the weights by 1 over it.
    defensive_share: float = 0.05
    # Its share of a wide distribution: usually, and in a check.
    wide_shares: tuple[float, float] = (0.1, 0.45)
    # Failures crowd within about 1/d of a limit at a distance d. So this share of a centre's samples lies narrowly.
    narrow_share: float = 0.6
    # Their spread along the centre's direction, times d.
    narrow_spread: float = 1.7
    # A search goes on until it has this many failures for each coordinate of each centre.
    failures_for_each_coordinate: int = 12
    # A failure is of another kind if it lies less than this share of the way towards every known centre.
    other_way_share: float = 0.55
    # A sample is a surprise if its high-fidelity rank exceeds its low-fidelity rank by this share of the samples.
    surprise_share: float = 0.3
    # The cheap model is dropped if over this share of the outputs have two surprises.
    surprised_outputs: float = 0.25
    # A warning says that two models are unlike below this rank correlation. The largest of three independent values has
    # about 0.8 with the larger of two of them.
    alike_rank_correlation: float = 0.95

    # Hazard maps. These were set on the Piave's storms with `levee`, the estuary of tests/known/hard.py, and the even
    # draws of tests/known/coasts.py.

    # Cells that are wet in this share of the runs are the front; or else the second share of the cells, the wettest.
    front_shares: tuple[float, float] = (0.9, 0.2)
    # The front, and the land behind it, are each split into at most so many parts that flood alike.
    flood_parts: tuple[int, int] = (1, 3)
    # The principal components of the front, or of a cheap model, that are further inputs.
    front_components: int = 2
    # The levels of dry runs are filled in from so many of a process's patterns, in so many of Newton's steps.
    filling_patterns: int = 12
    filling_steps: int = 12
    # A cell is either dry or deep if its least depth is this many times the span of so many of its least.
    least_jump: float = 2.0
    jump_runs: int = 5
    # The emulator is given up if it misses more than this share of the variance of runs that are left out.
    most_unexplained: float = 0.7
    # The share of the aimed runs that is left to the inputs' own distribution.
    ordinary_share: float = 0.15
    # They are aimed by this many cells of a field.
    aimed_cells: int = 128
    # An event is favoured by its return period to this power, up to the first factor times the target's. Beyond the
    # second, it is favoured ever less.
    aim_power: float = 1.25
    aim_factors: tuple[float, float] = (2.0, 10.0)
    # For a mean, the error at an event is judged from this many training runs. It was set on the Piave's `high`.
    alike_runs: int = 6
    # A proposal is fitted to this many points. Each of their clusters gets so many components, of at least this spread.
    followed_points: int = 512
    rungs: int = 4
    least_rung_spread: float = 0.35
    # Where one input is at its end, the others are this many standard deviations out. Two equal causes reach as far.
    beside_an_end: float = 1.0
    # The fresh runs of the first stage, the least of a later one, and those of a whole campaign as a rule.
    first_aimed_runs: int = 16
    least_aimed_runs: int = 24
    usual_aimed_runs: int = 110
    # It takes that many if the pilot's runs predict each other to this many times epsilon.
    usual_pilot_error: float = 1.2
    # It has at least so many stages while no run has flooded, and while fewer than `few_events` have.
    stages_for_few_floods: tuple[int, int] = (3, 6)
    # The squared error of its emulator falls as the training runs to the minus this power.
    flood_learning_rate: float = 2.0
    # While it can still learn, a stage has at most this share of the runs so far. One bad run can treble a forecast.
    aimed_growth: float = 0.5
    # A stage that may be the last gets this many times the runs that are forecast, since a further one costs a round.
    aimed_margin: float = 1.3
    # The emulator's chances come from Sobol points: the least, the number for each fresh run, and the most.
    aimed_points: tuple[int, int, int] = (2**12, 64, 2**14)
    # Their error may take this share of the target's variance.
    points_share: float = 0.1
    # With `least_aimed_runs`, an indicator is smoothed over the levels whose odds differ by e to this power.
    smoothing: float = 0.6
    # It is smoothed over at most this share of its height above a floor.
    smoothing_near_floor: float = 0.7
    # A level's variance allows for this many unseen fresh runs, each with the mean squared error of the runs near it.
    unseen_errors: float = 2.5
    # An error that stays on one side of it counts as at most so many steps to a level whose odds differ by e.
    most_error_steps: float = 2.0
    # A chance's variance allows for this share of what it would be without smoothing. It was set on runs.npz too.
    unsmoothed_share: float = 0.1
    # A map is too uncertain to use if its 95% intervals reach over this share of its depths to each side.
    usable_error: float = 0.2

    # Sobol indices

    # Their intervals leave out one of this many blocks at a time. Fewer are noisier, and more are poorer designs.
    jackknife_blocks: int = 16
    # A tolerance stops waiting for an output that does not settle at this many base samples.
    most_unsettled_samples: int = 2**14


DEFAULT_TUNING = Tuning()
