"""The other protocols, played round by round. Each function gives all counts of one run, by their names."""

import numpy as np

VACUUM, WEAK, SIGNAL = range(3)
# Bright and noisy, so that every count is large and no term of its formula is negligible.
LINK = dict(eta_a=0.8, eta_b=0.8, dark_count=0.09, misalignment=0.1, phase_slices=8.0, pairing_interval=3.0)
SETTINGS = dict(mu=0.9, nu=0.5, p_signal=0.25, p_weak=0.45, p_vacuum=0.3, window_rad=0.9, p_basis=0.8)
UNEQUAL = LINK | dict(eta_a=0.95, eta_b=0.45, pairing_interval=4.0, pairing_gap=2.0)
OWN = dict(mu=(0.6, 1.0), nu=(0.25, 0.7), p_signal=(0.2, 0.3), p_weak=(0.5, 0.35), p_vacuum=(0.3, 0.35))
OWN_SETTINGS = {f"{name}_{end}": x for name, pair in OWN.items() for end, x in zip("ab", pair, strict=True)}


def _at_the_station(random, phase, link, settings):
    """Each sender's pulse, whether just one detector clicked, and whether that of the difference did."""
    rounds = len(phase)

    def sent(end):
        own = {name: settings.get(f"{name}_{end}") or settings[name] for name in OWN}
        pulses = random.choice(3, rounds, p=[own["p_vacuum"], own["p_weak"], own["p_signal"]])
        return pulses, np.sqrt(link[f"eta_{end}"] * np.array([0, own["nu"], own["mu"]]))[pulses]

    (alice, from_alice), (bob, from_bob) = sent("a"), sent("b")
    left, right = (
        (random.poisson(np.abs(from_alice + sign * from_bob * np.exp(1j * phase)) ** 2 / 2) > 0)
        | (random.random(rounds) < link["dark_count"])
        for sign in (1, -1)
    )
    return alice, bob, left != right, right


def sns(random, rounds, link, settings):
    phase = random.uniform(0, 2 * np.pi, rounds)
    alice, bob, lone, right = _at_the_station(random, phase, link, settings)
    kinds = {a + b: (alice == "vws".index(a)) & (bob == "vws".index(b)) for a in "vws" for b in "vws"}
    kinds["test"] = kinds["ww"] & (np.abs(np.cos(phase)) > np.cos(settings["window_rad"]))
    is_wrong = right ^ (np.cos(phase) < 0) ^ (random.random(rounds) < link["misalignment"])
    seen = {f"sent_{name}": which.sum() for name, which in kinds.items()}
    seen |= {name: (which & lone).sum() for name, which in kinds.items()}
    seen["test_errors"] = (kinds["test"] & lone & is_wrong).sum()
    # Sending is Alice's 1 and Bob's 0. He pairs unlike bits, and a pair is kept if hers are unlike too.
    is_bit = lone & (alice != WEAK) & (bob != WEAK)
    with_zeros, with_ones = (random.permutation(alice[is_bit & (bob == sent)] == SIGNAL) for sent in (SIGNAL, VACUUM))
    made = min(len(with_zeros), len(with_ones))
    is_kept = with_zeros[:made] != with_ones[:made]
    return seen | dict(paired_sent=made, paired=is_kept.sum(), paired_errors=(is_kept & with_zeros[:made]).sum())


def mode_pairing(random, rounds, link, settings):
    slices = int(link["phase_slices"])
    phase = random.integers(slices, size=rounds)
    alice, bob, lone, right = _at_the_station(random, 2 * np.pi * phase / slices, link, settings)
    clicks = np.flatnonzero(lone & (alice * bob != WEAK * SIGNAL))
    pairs, waiting = [], -np.inf
    for click in clicks.tolist():
        if link.get("pairing_gap", 1) <= click - waiting <= link["pairing_interval"]:
            pairs.append((waiting, click))
            waiting = -np.inf
        else:
            waiting = click
    first, second = np.array(pairs).T
    totals = dict(v=(VACUUM, VACUUM), w=(VACUUM, WEAK), s=(VACUUM, SIGNAL), d=(WEAK, WEAK))

    def has(pulses, total):
        ends = pulses[first], pulses[second]
        return (np.minimum(*ends) == totals[total][0]) & (np.maximum(*ends) == totals[total][1])

    names = [*(a + b for a in "vws" for b in "vws"), "vd", "dv", "dd"]
    kinds = {a + b: has(alice, a) & has(bob, b) for a, b in names}
    turn = (phase[first] - phase[second]) % slices
    is_wrong = right[first] ^ right[second] ^ (turn != 0) ^ (random.random(len(first)) < link["misalignment"])
    kinds["dd"] &= turn % (slices // 2) == 0
    kinds |= {"dd_errors": kinds["dd"] & is_wrong, "ss_errors": kinds["ss"] & (alice[first] == bob[first])}
    return {name: which.sum() for name, which in kinds.items()} | {"clicks": len(clicks)}


def efficient_bb84(random, rounds, link, settings):
    """A double click gives a random bit, which the model has to first order in the dark counts."""
    pulses = random.choice(3, rounds, p=[settings["p_vacuum"], settings["p_weak"], settings["p_signal"]])
    alice, bob = random.random((2, rounds)) < settings["p_basis"]
    is_lit = random.poisson(link["eta"] * np.array([0, settings["nu"], settings["mu"]])[pulses]) > 0
    is_flipped = random.random(rounds) < link["misalignment"]
    wrong, right = (is_lit & [is_flipped, ~is_flipped]) | (random.random((2, rounds)) < link["dark_count"])
    is_error, seen = wrong & (~right | (random.random(rounds) < 0.5)), {}
    for basis, sifted in (("key", alice & bob), ("test", ~alice & ~bob)):
        for pulse, setting in enumerate(("vacuum", "weak", "signal")):
            name, sent = f"{basis}_{setting}", sifted & (pulses == pulse)
            seen |= {f"sent_{name}": sent.sum(), name: (sent & (wrong | right)).sum()}
            seen[f"{name}_errors"] = (sent & is_error).sum()
    return seen
