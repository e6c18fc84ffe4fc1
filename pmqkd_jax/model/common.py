"""What all protocols share: the link's parameters, the results, and the statuses."""

from __future__ import annotations

import math

from pmqkd_jax.model.quantities import Parameter, Quantity, Setting, by_name

_IN_SECONDS = "Is it in seconds? Without a unit it is in ns: write 50ns or 2us"

# fmt: off
LINK: dict[str, Parameter] = by_name(
    Parameter("distance_km", low=0, label="Distance", symbol="L", units="km",
              description="fibre from Alice to Bob, with the station in the middle"),
    Parameter("distance_a_km", low=0, label="Alice's arm", symbol=r"L_\mathrm{A}", units="km",
              description="fibre from Alice to the measuring station"),
    Parameter("distance_b_km", low=0, label="Bob's arm", symbol=r"L_\mathrm{B}", units="km",
              description="fibre from Bob to the measuring station"),
    Parameter("loss_db", low=0, label="Loss", units="dB",
              description="loss from Alice to Bob without the detectors, in place of distance times attenuation"),
    Parameter("loss_a_db", low=0, label="Alice's loss", units="dB", description="loss from Alice to the station"),
    Parameter("loss_b_db", low=0, label="Bob's loss", units="dB", description="loss from Bob to the station"),
    Parameter("attenuation_db_per_km", 0.2, low=0, label="Attenuation", symbol=r"\alpha", units="dB/km",
              description="fibre loss", usual=(0.01, math.inf)),
    Parameter("extra_loss_db", 0.0, low=0, label="Extra loss", units="dB",
              description="other loss, half on each arm"),
    Parameter("detector_efficiency", 0.2, low=0, high=1, ends="(]", label="Detector efficiency",
              symbol=r"\eta_\mathrm{d}", style="percent", description="probability that a photon is detected"),
    Parameter("dark_count", 1e-8, low=0, high=0.5, ends="[)", label="Dark count", symbol=r"p_\mathrm{d}", style="log",
              description="dark-count probability per detector per round; or a rate, such as 10Hz", usual=(0, 0.0099),
              slip="Is it in Hz? Without a unit it is a probability per detector per round: write 100Hz, "
                   "and give the clock rate"),
    Parameter("dark_count_hz", low=0, label="Dark-count rate", units="Hz", style="log",
              description="dark counts a second in each detector, in place of dark_count"),
    Parameter("gate_ns", low=0, ends="()", label="Gate", units="ns", usual=(1e-4, math.inf), slip=_IN_SECONDS,
              description="how long a detector is open in a round, for dark_count_hz; by default the whole period"),
    Parameter("dead_time_ns", 0.0, low=0, label="Dead time", symbol=r"\tau", units="ns", usual=(1e-2, math.inf),
              slip=_IN_SECONDS, description="how long a detector is blind after a click; needs clock_hz"),
    Parameter("misalignment", 0.03, low=0, high=0.5, label="Misalignment", symbol=r"e_\mathrm{d}", style="percent",
              description="bit error from imperfect interference"),
    Parameter("ec_efficiency", 1.1, low=1, label="Error-correction efficiency", symbol="f", usual=(1, 2),
              description="bits that error correction discloses, over the Shannon limit"),
    Parameter("phase_slices", 16, low=4, high=128, even=True, label="Phase slices", symbol="D",
              description="number of discrete phases, D"),
    Parameter("rounds", math.inf, low=1, ends="[]", label="Rounds", symbol="N", style="log", usual=(1e3, math.inf),
              description="rounds sent, N; inf gives the asymptotic rate"),
    Parameter("duration_s", low=0, ends="()", label="Duration", units="s", style="log",
              description="length of the run, in place of rounds; needs clock_hz, and adds key_bits"),
    Parameter("epsilon", 1.7e-10, low=1e-100, high=0.5, label="Failure probability", symbol=r"\epsilon", style="log",
              description="failure probability of the phase-error estimate; for pm not the secrecy parameter"),
    Parameter("clock_hz", low=0, ends="()", label="Clock rate", units="Hz", style="log",
              description="rounds a second; adds bits_per_second", usual=(1e4, math.inf),
              slip="Is it in GHz or MHz? Without a unit it is in Hz: write 1.25GHz or 1.25e9"),
    Parameter("min_elevation_deg", low=0, high=90, label="Least elevation", units="deg",
              description="rows of a profile below this elevation are never kept"),
)

# For protocols that charge a failed estimate linearly, so that `epsilon` is the secrecy itself.
SECRECY = Parameter("secrecy", low=1e-100, high=0.5, label="Secrecy", style="log",
                    description="secrecy parameter, the same as epsilon")

# No formula reads these: the link's builder applies the first three, and the objective the last. They are newer than
# version 0.2, so a user's protocol may have one of the names for something else, and then goes without ours.
DUTY_CYCLE = Parameter("duty_cycle", 1.0, low=0, high=1, ends="(]", label="Duty cycle", style="percent",
                       description="part of the time that carries quantum pulses; clock_hz holds within it")
BACKGROUND = Parameter("background_hz", 0.0, low=0, label="Background rate", units="Hz", style="log",
                       description="stray clicks a second in each detector, on top of the dark counts")
PHASE_NOISE = Parameter("phase_noise_rad", 0.0, low=0, label="Phase noise", symbol=r"\sigma_\phi", units="rad",
                        usual=(0, math.pi), slip="Is it in degrees? Without a unit it is in rad: write 10deg",
                        description="rms error of the phase lock, on top of the misalignment")
ASSURANCE = Parameter("assurance", low=0.5, high=0.9999, label="Assurance", style="percent",
                      description="probability that a run gives at least key_bits; without it, counts have their means")
GENERAL = (DUTY_CYCLE, BACKGROUND, PHASE_NOISE, ASSURANCE)
WEIGHT = Parameter("weight", low=0, label="Weight", description="weight of a row of points in the objective mean")

# Which rows of a profile are kept, from the best on.
WINDOW: dict[str, Setting] = by_name(
    Setting("kept_s", ends="[]", label="Time kept", units="s", description="time for which a profile's rows are kept"),
    Setting("loss_limit_db", ends="[]", label="Loss limit", units="dB",
            description="greatest loss among a profile's kept rows, without extra_loss_db"),
)

RESULTS: dict[str, Quantity] = by_name(
    Quantity("key_rate", label="Key rate", units="bit/round", style="log", description="secret bits per round sent"),
    Quantity("status", label="Status", units="", description="ok, or why there is no result"),
    Quantity("bits_per_second", label="Key rate", units="bit/s", style="log", description="key_rate times clock_hz"),
    Quantity("key_bits", label="Key", units="bit", style="log", description="key_rate times rounds"),
    Quantity("plob", label="PLOB bound", units="bit/round", style="log",
             description="linear bound, detector efficiency included"),
    Quantity("plob_fibre", label="PLOB bound, fibre only", units="bit/round", style="log", minor=True,
             description="linear bound for perfect detectors"),
    Quantity("reach_km", label="Reach", units="km", description="longest distance with key"),
    Quantity("plob_from_km", label="Above PLOB from", units="km",
             description="shortest distance at which the rate passes PLOB"),
    Quantity("plob_to_km", label="Above PLOB to", units="km",
             description="longest distance at which the rate passes PLOB"),
    Quantity("reach_a_km", label="Reach of Alice's arm", units="km", description="its reach, if Bob's is fixed"),
    Quantity("reach_b_km", label="Reach of Bob's arm", units="km", description="its reach, if Alice's is fixed"),
    Quantity("reach_db", label="Reach in loss", units="dB", description="greatest loss_db with key"),
    Quantity("plob_from_db", label="Above PLOB from loss", units="dB",
             description="least loss_db at which the rate passes PLOB"),
    Quantity("plob_to_db", label="Above PLOB to loss", units="dB",
             description="greatest loss_db at which the rate passes PLOB"),
)

# Results that only some calls have. A user's protocol may have the names for its own.
KEY_SPREAD, OWN_KEY_RATE = "key_spread", "own_key_rate"
NOISE_RULE = ("noise_limit_hz", "noise_exponent")
OPTIONAL_RESULTS: dict[str, Quantity] = by_name(
    Quantity(KEY_SPREAD, label="Spread of the key", units="bit", style="log",
             description="with assurance: standard deviation of the key over runs"),
    Quantity(OWN_KEY_RATE, label="Own key rate", units="bit/round", style="log",
             description="with shared or objective: the link's key rate at its own best settings and candidate"),
    Quantity(NOISE_RULE[0], label="Noise limit", units="Hz", style="log", minor=True,
             description="with noise in a profile: greatest noise over transmittance^noise_exponent of a kept row"),
    Quantity(NOISE_RULE[1], label="Noise exponent", minor=True,
             description="power of the transmittance that the protocol's clicks are proportional to"),
)

# What `analyze` and `fit` give for each block of counts, beside the key and the link's parameters.
BEST_KEY = "best_key_bits"
OF_BLOCKS: dict[str, Quantity] = by_name(
    Quantity("block", label="Block", units="", description="the run, as the counts name it"),
    Quantity("certified", label="Certified", units="", description="whether the key's security is claimed"),
    Quantity("reason", label="Reason", units="", minor=True, description="why the block has no key, or is invalid"),
    Quantity("p_value", low=0, high=1, label="p-value", style="log",
             description="probability that counts which follow the model fit it this badly or worse"),
    Quantity(BEST_KEY, label="Key at the best settings", units="bit", style="log",
             description="the key that the fitted link is predicted to give at its best settings"),
    Parameter("drift_deg", 0.0, label="Phase offset", units="deg", description="phase of Bob's light against Alice's"),
)

# Inputs of `solve`. The first is a result where it is PLOB.
TARGETS: dict[str, Parameter] = by_name(
    Parameter("target", low=0, label="Target", units="bit/round", style="log",
              description="key rate to be met; 0 asks for any key at all"),
    Parameter("target_bits_per_second", low=0, label="Target rate", units="bit/s", style="log",
              description="a target that was given in bit/s"),
    Parameter("target_bits", low=0, label="Target key", units="bit", style="log",
              description="a target that was given in bits"),
)
# fmt: on

ARMS = ("distance_a_km", "distance_b_km")
ARM_LOSSES = ("loss_a_db", "loss_b_db")
LENGTHS, LOSSES = ("distance_km", *ARMS), ("loss_db", *ARM_LOSSES)
# What the linear bound depends on.
CHANNEL = (*LENGTHS, *LOSSES, "attenuation_db_per_km", "extra_loss_db", "detector_efficiency")
# What makes the clock matter to the rate a round.
TIMED = ("dead_time_ns", "linewidth_hz", "drift_rad_per_s")
CLOCKED = ("duration_s", "dark_count_hz", *TIMED)
DARK_COUNTS = ("dark_count", "dark_count_hz")
BLOCK = "block_clicks"  # a protocol that has it takes it in place of `rounds`, which are then a result
LINEAR_BOUNDS = ("plob", "plob_fibre")
CROSSINGS = ("lower crossing", "upper crossing")  # of a linear bound; for the studies alone, like the next
KEY_MARGIN = "key margin"  # beside the results, for the studies alone; no user's name has a space

# While it is computed, `status` is an index into this.
STATUSES = ("ok", "no_key", "not_converged", "out_of_reach", "always_met", "invalid")
OK, NO_KEY, NOT_CONVERGED, OUT_OF_REACH, ALWAYS_MET, INVALID = range(len(STATUSES))

# The dimension along which the rows of a points file lie.
POINT = "point"
RUN_BLOCK = "block"  # that along which several runs lie, and their column in a counts file
NAME_ATTRS = {"long_name": "Name", "units": "", "description": "the link's name, as the user gave it"}


def note_attrs(name: str) -> dict[str, str]:
    """Metadata for a column of the user's own text."""
    return {"long_name": name, "units": "", "description": "carried through, and not used", "role": "note"}


def sensitivity_to(name: str) -> Quantity:
    return Quantity(f"sensitivity_{name}", label=f"Sensitivity to {name}", description=f"d ln key_rate / d ln {name}")


STANDARD_ERROR = "stderr_"  # before the name of a fitted parameter


def standard_error_of(fitted: Quantity) -> Quantity:
    description = f"standard error of {fitted.name}; empty where that is an upper limit"
    return Quantity(
        STANDARD_ERROR + fitted.name, label=f"{fitted.label}, error", units=fitted.units, description=description
    )
