"""The laws on which `discover` is reported. No choice in it may be made on them."""

from .law import Law

# fmt: off
LAWS = (
    Law(
        "gene_autoactivation", "rational",
        "Lewis, Slack and Wolpert 1977; Strogatz, Nonlinear Dynamics and Chaos",
        "g' = s - r*g + g^2/(1 + g^2)",
        {"s": 0.06, "r": 0.4},
        40, ((0,), (4,), (0.7,), (0.3,)),
    ),
    Law(
        "hastings_powell", "rational",
        "Hastings and Powell 1991: a food chain",
        "x' = x*(1 - x) - a1*x*y/(1 + b1*x); "
        "y' = a1*x*y/(1 + b1*x) - a2*y*z/(1 + b2*y) - d1*y; "
        "z' = a2*y*z/(1 + b2*y) - d2*z",
        {"a1": 5, "b1": 3, "a2": 0.1, "b2": 2, "d1": 0.4, "d2": 0.01},
        150, ((0.8, 0.2, 8), (0.4, 0.3, 9.5), (0.9, 0.1, 7), (0.6, 0.2, 8.5)),
    ),
    Law(
        "indirect_response", "rational",
        "Dayneka, Garg and Jusko 1993: inhibited production",
        "C' = -k*C; R' = kin*(1 - Imax*C/(IC50 + C)) - kout*R",
        {"k": 0.3, "kin": 9, "Imax": 0.9, "IC50": 10, "kout": 0.3},
        30, ((100, 30), (20, 30), (300, 30), (60, 30)),
    ),
    Law(
        "michaelis_menten", "rational",
        "Michaelis and Menten 1913: invertase, in mM and minutes",
        "S' = -V*S/(K + S)",
        {"V": 0.76, "K": 16.7},
        200, ((83,), (42,), (21,), (60,)),
    ),
    Law(
        "parallel_plate", "rational",
        "Pelesko and Bernstein, Modeling MEMS and NEMS: an electrostatic actuator",
        "x' = v; v' = -x - c*v + p/(1 - x)^2",
        {"c": 0.1, "p": 0.1},
        30, ((-0.2, 0), (0.5, 0), (0, 0.25), (0.4, 0)),
    ),
    Law(
        "rosenzweig_macarthur", "rational",
        "Rosenzweig and MacArthur 1963; Kot, Elements of Mathematical Ecology",
        "N' = r*N*(1 - N/K) - a*N*P/(h + N); P' = e*a*N*P/(h + N) - m*P",
        {"r": 1, "K": 3, "a": 1, "h": 1, "e": 0.7, "m": 0.3},
        60, ((1, 1), (3, 0.3), (0.5, 2), (2, 1)),
    ),
    Law(
        "saturated_incidence", "rational",
        "Capasso and Serio 1978",
        "S' = -b*S*I/(1 + a*I); I' = b*S*I/(1 + a*I) - g*I",
        {"b": 0.0006, "a": 0.01, "g": 0.1},
        80, ((990, 10), (600, 5), (800, 150), (850, 30)),
    ),
    Law(
        "spruce_budworm", "rational",
        "Ludwig, Jones and Holling 1978; Strogatz, Nonlinear Dynamics and Chaos",
        "x' = r*x*(1 - x/k) - x^2/(1 + x^2)",
        {"r": 0.6, "k": 10},
        45, ((0.1,), (13,), (1.5,), (0.6,)),
    ),
    Law(
        "toggle_switch", "rational",
        "Gardner, Cantor and Collins 2000",
        "u' = a/(1 + v^n) - u; v' = a/(1 + u^n) - v",
        {"a": 5, "n": 2},
        10, ((0.3, 0.1), (4, 5), (0.1, 1), (3.5, 2.5)),
    ),
    Law(
        "hahnfeldt", "power",
        "Hahnfeldt et al. 1999: a tumour and its vessels, in mm³ and days",
        "V' = -a*V*log(V/K); K' = b*V - d*K*V^(2/3)",
        {"a": 0.192, "b": 5.85, "d": 0.00873},
        100, ((180, 625), (3000, 12000), (9000, 4000), (1000, 2500)),
    ),
    Law(
        "kepler", "power",
        "Newton's two-body problem; Goldstein, Classical Mechanics",
        "x' = u; y' = v; u' = -mu*x/(x^2 + y^2)^1.5; v' = -mu*y/(x^2 + y^2)^1.5",
        {"mu": 1},
        15, ((1, 0, 0, 1.15), (0, 1.2, -0.75, 0), (-1.5, 0, 0.1, -0.7), (-1.2, 0, 0, -0.95)),
    ),
    Law(
        "quadruple_tank", "power",
        "Johansson 2000: the minimum-phase setting, in cm and seconds",
        "h1' = -a*sqrt(h1) + a*sqrt(h3) + q1; "
        "h2' = -b*sqrt(h2) + b*sqrt(h4) + q2; "
        "h3' = -a*sqrt(h3) + q3; "
        "h4' = -b*sqrt(h4) + q4",
        {"a": 0.112, "b": 0.0789, "q1": 0.25, "q2": 0.188, "q3": 0.144, "q4": 0.0937},
        250, ((2, 3, 12, 8), (20, 5, 0.3, 14), (6, 20, 18, 0.3), (8, 8, 6, 5)),
    ),
    Law(
        "three_halves_order", "power",
        "Rice and Herzfeld 1934: the pyrolysis of acetaldehyde",
        "A' = -k*A^1.5",
        {"k": 0.02},
        120, ((10,), (5,), (20,), (7,)),
    ),
    Law(
        "von_bertalanffy", "power",
        "von Bertalanffy 1957: the weight of a fish",
        "W' = a*W^(2/3) - b*W",
        {"a": 9, "b": 0.9},
        18, ((5,), (200,), (1500,), (50,)),
    ),
    Law(
        "curie_weiss", "exponential",
        "Mean-field Glauber dynamics of a magnet; Suzuki and Kubo 1968",
        "m' = -m + tanh(b*m)",
        {"b": 1.5},
        14, ((0.02,), (-1,), (-0.1,), (0.2,)),
    ),
    Law(
        "morse", "exponential",
        "Morse 1929: the vibration of a diatomic molecule",
        "x' = v; v' = 2*a*D*(exp(-2*a*x) - exp(-a*x))",
        {"a": 1, "D": 0.5},
        30, ((-0.55, 0), (0.5, 0), (0, 0.6), (1, 0)),
    ),
    Law(
        "wilson_cowan", "exponential",
        "Wilson and Cowan 1972; Ermentrout and Terman, Foundations of Neuroscience",
        "E' = -E + 1/(1 + exp(-(a*E - b*I + p))); I' = -I + 1/(1 + exp(-(c*E - d*I + q)))",
        {"a": 10, "b": 10, "p": -2, "c": 10, "d": 2, "q": -4},
        20, ((0.1, 0.05), (0.9, 0.2), (0.3, 0.9), (0.6, 0.3)),
    ),
    Law(
        "kuramoto", "trigonometric",
        "Kuramoto 1975: three oscillators, in the rotating frame",
        "a' = w1 + K*sin(b - a) + K*sin(c - a); "
        "b' = w2 + K*sin(a - b) + K*sin(c - b); "
        "c' = w3 + K*sin(a - c) + K*sin(b - c)",
        {"w1": -0.4, "w2": 0.1, "w3": 0.3, "K": 0.3},
        8, ((0, 2, 4), (3, 0, 1), (1, 4.5, 0), (2, 3.5, 0.5)),
    ),
    Law(
        "phugoid", "trigonometric",
        "Lanchester 1908; Strogatz, Nonlinear Dynamics and Chaos: a glider",
        "v' = -sin(theta) - D*v^2; theta' = v - cos(theta)/v",
        {"D": 0.1},
        20, ((1.6, 0), (0.6, -0.8), (2.3, 0), (1.3, 0.5)),
    ),
    Law(
        "rotating_hoop", "trigonometric",
        "Strogatz, Nonlinear Dynamics and Chaos: a bead on a rotating hoop",
        "phi' = omega; omega' = -b*omega - sin(phi) + g*sin(phi)*cos(phi)",
        {"b": 0.2, "g": 2},
        25, ((2.8, 0), (0.1, 0), (-1.5, 1.5), (2.2, 0)),
    ),
    Law(
        "forced_duffing", "forced",
        "Duffing 1918; Jordan and Smith, Nonlinear Ordinary Differential Equations",
        "x' = v; v' = -c*v - x - b*x^3 + F*cos(w*t)",
        {"c": 0.2, "b": 0.5, "F": 0.5, "w": 1.4},
        35, ((0, 0), (2, 0), (-1, 1.5), (1, -1)),
    ),
    Law(
        "seasonal_sirs", "forced",
        "Keeling and Rohani, Modeling Infectious Diseases: fractions, in years",
        "S' = m*(1 - S - I) - b*(1 + e*cos(2*pi*t))*S*I; I' = b*(1 + e*cos(2*pi*t))*S*I - g*I",
        {"m": 1.8, "b": 60, "e": 0.16, "g": 36},
        3, ((0.7, 0.01), (0.5, 0.05), (0.8, 0.002), (0.6, 0.02)),
    ),
    Law(
        "coulomb_friction", "nonsmooth",
        "Rao, Mechanical Vibrations: a mass on a dry surface, until before it sticks",
        "x' = v; v' = -k*x - f*sign(v)",
        {"k": 4, "f": 0.15},
        12, ((1, 0), (-0.75, 0), (0, 3), (0.6, 1.4)),
    ),
    Law(
        "thrown_ball", "nonsmooth",
        "Taylor, Classical Mechanics: a baseball thrown upward, with quadratic drag",
        "v' = -g - c*v*abs(v)",
        {"g": 9.81, "c": 0.008},
        12, ((40,), (0,), (-60,), (25,)),
    ),
)
# fmt: on
